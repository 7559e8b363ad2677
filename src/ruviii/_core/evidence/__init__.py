"""The evidence on a result: how well an adjustment worked, and which genes differ.

`measures` and `neighbours` compare the data before and after adjustment, on a sample that fits in
memory. `checks` tests the conditions of the paper's theorems. The other modules test genes against
a design. Matrices are observations × genes throughout.
"""
