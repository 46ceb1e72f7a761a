"""Encryption between neighbours. Only a daemon with a key imports more of it than `keys`."""
