"""Local TCP and UDP ports that lead through a flow."""
