"""Pseudo-replicates of pseudo-samples, from labels or from the groups of a matching."""
