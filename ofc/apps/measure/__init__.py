"""`ofc measure`, and the part of `ofc up` that answers it."""
