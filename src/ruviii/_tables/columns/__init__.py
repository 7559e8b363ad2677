"""Which columns of a table hold its samples or its features."""
