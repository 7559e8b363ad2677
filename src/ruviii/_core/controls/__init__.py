"""Negative controls chosen from the data."""
