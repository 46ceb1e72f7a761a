"""What clients do: register with their daemon, and send or receive flows."""
