"""Pseudo-replicates of pseudo-samples, with labels or without."""
