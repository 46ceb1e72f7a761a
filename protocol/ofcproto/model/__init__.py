"""What a network file describes: nodes, links, routes and scenarios."""
