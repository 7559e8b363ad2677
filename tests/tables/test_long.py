"""Tables with a row for each sample and feature."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal

import ruviii as ruv

COLUMNS = ("Run", "Protein", "Quantity")
WIDE = pd.DataFrame(np.arange(12).reshape(3, 4) + 0.5, ["b", "a", "007"], ["P2", "NA", "P1", "1E5"])
LONG = WIDE.stack().rename_axis(COLUMNS[:2]).reset_index(name="Quantity")
LONG["Plate"] = LONG["Run"].map({"a": 1, "b": 2, "007": 1})
LONG["Gene"] = "gene of " + LONG["Protein"]
LONG["Q.Value"] = np.linspace(0, 0.01, 12)


def test_it_is_pivoted_and_its_annotations_are_sorted_out(read):
    repeated = pd.concat([LONG[:1].assign(Quantity=np.nan), LONG.drop(5), LONG[:2]])
    adata = read(repeated.to_csv(index=False), long=COLUMNS)
    expected = WIDE.copy()
    expected.iloc[1, 1] = np.nan
    assert list(adata.obs_names) == list(WIDE.index)
    assert list(adata.var_names) == list(WIDE.columns)
    assert_equal(adata.X, expected.to_numpy())
    assert adata.obs.to_dict("list") == {"Plate": [2, 1, 1]}
    assert adata.var.to_dict("list") == {"Gene": [f"gene of {name}" for name in WIDE]}


def test_with_a_sheet_and_decimal_commas(read):
    text = LONG.to_csv(index=False, sep=";", decimal=",")
    adata = read(text, {"name": ["007", "a", "b"], "dose": [7, 1, 2]}, long=COLUMNS)
    assert list(adata.obs["dose"]) == [2, 1, 7]
    assert_equal(adata.X, WIDE.to_numpy())


def test_a_pair_with_two_values_is_an_error(read):
    twice = pd.concat([LONG, LONG[6:7].assign(Quantity=99)]).to_csv(index=False)
    with pytest.raises(ruv.InputError, match=r"line 14: 'P1' in 'a' .* 99 here, and 6.5 on line 8"):
        read(twice, long=COLUMNS)


def test_rows_without_a_name(read):
    text = LONG[list(COLUMNS)].to_csv(index=False)
    assert read(text + "Total,,72\n", long=COLUMNS).shape == (3, 4)
    with pytest.warns(ruv.RuvWarning, match="lines '14' have no name in column 'Protein'"):
        assert read(text + "a,,5\n", long=COLUMNS).shape == (3, 4)
    with pytest.raises(ruv.InputError, match="line 14: it has a value, and no sample"):
        read(text + ",P1,5\n", long=COLUMNS)


@pytest.mark.parametrize("sheet", [None, {"name": ["007", "a", "b"]}])
def test_without_long_it_is_called_a_long_table(read, sheet):
    with pytest.raises(
        ruv.InputError, match=r"long table.*`long=\('Run', 'Protein', 'Quantity'\)`"
    ):
        read(LONG.to_csv(index=False), sheet)


def test_headings_that_say_nothing_and_numbered_samples(read):
    melted = {"x": [*"pqrs"] * 2, "y": [101] * 4 + [102] * 4, "z": np.arange(8) / 2}
    with pytest.raises(ruv.InputError, match=r"`long=\('y', 'x', 'z'\)`"):
        read(melted)


def test_crossed_annotations_do_not_make_a_wide_table_long(read):
    crossed = {"compound": [*"pqr"] * 2, "mode": ["pos"] * 3 + ["neg"] * 3}
    with pytest.warns(ruv.RuvWarning, match="more than once"):
        assert read(crossed | {f"s{n}": np.arange(6) + n for n in range(3)}).shape == (3, 6)
    visits = {"id": [*"abcdef"], "sample": [*"pqr"] * 2, "visit": ["pre"] * 3 + ["post"] * 3}
    assert read(visits | {"urea": range(6)}, samples_in="rows").shape == (6, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"long": "Run"}, "three columns"),
        ({"long": ("Run", "Proteins", "Quantity")}, "no such column.*'Protein'"),
        ({"long": COLUMNS, "index": "Run"}, "`index` is for wide tables"),
        ({"long": ("Run", "Protein", "Gene")}, "line 2: 'gene of P2' in column 'Gene'"),
    ],
)
def test_bad_arguments(read, options, message):
    with pytest.raises(ruv.InputError, match=message):
        read(LONG.to_csv(index=False), **options)
