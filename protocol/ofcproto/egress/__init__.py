"""The way out of a node: where packets wait, and what lets them go."""
