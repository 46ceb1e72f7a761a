"""The IP device: a TUN interface whose packets travel in flows."""
