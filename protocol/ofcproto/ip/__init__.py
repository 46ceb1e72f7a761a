"""The IP device's logic: what happens to a packet between the device and a channel."""
