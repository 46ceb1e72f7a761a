"""Who a neighbour is, where it is, and whether its link works. Nothing here queues data."""
