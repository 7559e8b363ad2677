"""What a matrix holds: its first pass, its scale, and the counts behind its logs."""
