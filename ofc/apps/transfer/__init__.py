"""Files, directories and pipes over a stream."""
