"""Gene lists: a test of each gene between independent specimens.

`procedure.py` gives the order of the steps, and is the place to start. All of them work on a table
of specimens × genes that fits in memory.
"""
