"""Adjusted counts: the raw counts, moved at random so that a fit's unwanted variation is gone.

For cells, `rates.py` finds the mean that each count has and the one that it should have, and
`cells.py` thins or adds. For samples, `samples.py` undoes the logarithm of the adjusted values.

One seed must give one result however the matrix is cut into blocks. So each entry has its own
random number (`draws.py`), and every sum over blocks is taken in double precision.
"""
