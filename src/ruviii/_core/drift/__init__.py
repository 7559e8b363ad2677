"""Drift along the run order, which differs for each feature and so is not of low rank."""
