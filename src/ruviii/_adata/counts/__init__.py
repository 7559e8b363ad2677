"""The raw counts behind a fit, and the groups within which they are adjusted."""
