"""Bulk counts: their logs, and the factors of a study that is too small for pseudo-samples."""
