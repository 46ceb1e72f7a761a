"""The bytes on the wire: packets, local messages, channel frames and trains."""
