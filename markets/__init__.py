"""Clearings and plans as pure functions: frozen records in, frozen records out."""
