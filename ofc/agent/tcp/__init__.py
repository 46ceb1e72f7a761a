"""The processes that let the kernel's TCP run in a replay: the shaper, and the TCP endpoints."""
