"""Pooled Ŵ: subtract only what the batch predicts among like observations."""
