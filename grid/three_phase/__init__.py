"""Unbalanced grids, modelled conductor by conductor."""
