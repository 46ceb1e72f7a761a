"""`ofc forward` and `ofc expose`: local TCP and UDP ports that lead through a flow."""
