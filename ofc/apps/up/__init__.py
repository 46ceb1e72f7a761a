"""`ofc up`: runs all that the network file asks of one node, beside its daemon."""
