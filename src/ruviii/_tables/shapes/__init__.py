"""A reader for each shape of input: a wide table, a long one, or a folder of samples."""
