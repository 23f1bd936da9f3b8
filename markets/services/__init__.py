"""Offers of flexibility, and how the DSO chooses among them or imposes limits."""
