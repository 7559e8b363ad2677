"""From the arguments of a fit to its stored result."""
