"""Who belongs to a network: its signed file, how that spreads, and invitations to join."""
