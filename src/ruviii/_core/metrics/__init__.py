"""How well an adjustment worked.

`measures` and `neighbours` compare the data before and after adjustment, on a sample that fits in
memory. `checks` tests the conditions of the paper's theorems. `rotation_test` tells a variable's
effect from chance. Matrices are observations × genes throughout.
"""
