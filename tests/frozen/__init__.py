"""Results on scarce links that no change may make worse. `python -m tests.frozen` shows them."""
