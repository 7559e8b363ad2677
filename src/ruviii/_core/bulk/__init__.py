"""Bulk samples: the logs of their counts, and the factors that the recipe removes.

`factors.py` gives the order of the steps, and is the place to start.
"""
