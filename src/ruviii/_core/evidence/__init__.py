"""Measures, checks and tests of a result."""
