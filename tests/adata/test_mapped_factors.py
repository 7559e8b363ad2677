"""How the rows of a joined atlas find the further factors of their mapping again."""

import numpy as np
from numpy.testing import assert_equal

from ruviii._adata.stored.mapped import _further_w


def test_copies_are_found_and_ambiguous_or_absent_rows_are_not_guessed():
    mapping = {"rows": [5, 7, 7, 9, 9], "w": [[1.0], [2.0], [2.0], [3.0], [4.0]]}
    found = _further_w(mapping, np.array([9, 7, 5, 11]))
    assert_equal(found[:, 0], [np.nan, 2, 1, np.nan])
