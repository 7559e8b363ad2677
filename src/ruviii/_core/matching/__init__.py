"""Groups of like cells across batches, where there are no labels."""
