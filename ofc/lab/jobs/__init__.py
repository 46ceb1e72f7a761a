"""Runs many simulations at once, and shows how far they have got."""
