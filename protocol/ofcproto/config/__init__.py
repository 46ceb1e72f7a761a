"""The network file: from bytes to the model and back."""

FORMAT = 1
