"""Learns the rate of a link, a shared line or a processor."""
