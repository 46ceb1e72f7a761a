"""What a daemon knows of one link: whether it is up, what it carries, and its emulation."""
