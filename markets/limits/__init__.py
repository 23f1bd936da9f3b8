"""A grid's limits and losses as linear terms, and checks of them in the AC power flow."""
