"""`ofc send` and `ofc receive`: files, directories and pipes over one stream."""
