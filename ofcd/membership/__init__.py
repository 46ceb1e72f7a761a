"""A signed network's files on disk, the commands that change them, and the daemon's part."""
