"""Sockets, timers, files and the console: the only part of the daemon that `ofc` may import."""
