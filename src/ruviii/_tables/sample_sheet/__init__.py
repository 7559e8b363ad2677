"""A sample sheet, and how it joins a table."""
