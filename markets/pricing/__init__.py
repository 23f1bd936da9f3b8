"""Tariffs and prices that steer devices, and the allocations that follow from them."""
