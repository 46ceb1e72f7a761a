"""What the traffic commands do: sources, sinks, pings, file transfers and tunnels."""
