"""From lines of text to a grid, and from its cells to numbers and labels."""
