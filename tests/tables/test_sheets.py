"""Sample sheets as people have them."""

import pandas as pd
import pytest
from numpy.testing import assert_equal

import ruviii as ruv

NAMES = ["s1", "s10", "s2"]
SHEET = {"sample": ["s2", "s1", "s10"], "batch": [1, 2, 3], "dose": [20, 10, 100]}


def table(pattern="{}", names=NAMES):
    columns = {pattern.format(name, i + 1): [i + 1, 5, 6, 7] for i, name in enumerate(names)}
    return {"id": [1, 2, 3, 4]} | columns


@pytest.mark.parametrize(
    "pattern",
    [
        "{}_Aligned.sortedByCoord.out.bam",
        "/runs/{}_sorted.bam",
        "{}.mzML Peak area",
        "[{1}] {0}.raw.PG.Quantity",
        "Area: {0}.raw (F{1})",
        "2024_{}",
    ],
)
def test_what_the_tables_names_share_is_left_out(read, pattern):
    adata = read(table(pattern), SHEET)
    assert adata.obs["dose"].to_dict() == {"s1": 10, "s10": 100, "s2": 20}
    assert_equal(adata.X[:, 0], [1, 2, 3])


def test_what_the_sheets_names_share_is_left_out(read, caplog):
    names = ["untreated1", "treated1", "treated2"]
    adata = read(
        table(names=names), {"file": [f"{name}fb" for name in names[::-1]], "n": [3, 2, 1]}
    )
    assert adata.obs["n"].to_dict() == {"untreated1fb": 1, "treated1fb": 2, "treated2fb": 3}
    assert "is matched to" in caplog.text


def test_the_published_pasilla_files(real_data):
    folder = real_data / "tables"
    adata = ruv.read_table(
        folder / "pasilla_gene_counts.tsv", folder / "pasilla_sample_annotation.csv"
    )
    assert list(adata.obs["condition"]) == ["untreated"] * 4 + ["treated"] * 3
    assert list(adata.obs["number of lanes"][-3:]) == [5, 2, 2]


@pytest.mark.parametrize(
    ("columns", "rows", "message"),
    [
        (["a_pre", "b_pre", "a_post", "b_post"], ["a", "b"], "in several ways"),
        (["a", "b"], ["a_pre", "b_pre", "c_post"], "match no single sample"),
        (["untreated1", "untreated2"], ["treated1", "treated2"], "match no single sample"),
        (["s10", "s20"], ["s1", "s2"], "match no single sample"),
        (["11", "12"], ["1", "2"], "match no single sample"),
        (["a1", "a2", "b1"], ["a1", "a2", "b7"], "'b7' .nearest: 'b1'"),
        (["a_x", "b_y"], ["a", "b"], "2 of 2 names"),
        (["x/a.bam", "y/a.bam", "b"], ["a", "b"], "match no single sample"),
        (["a1", "a1", "b1"], ["a1", "b1"], "several samples are named 'a1'"),
    ],
)
def test_doubt_is_refused(read, columns, rows, message):
    text = f"gene,{','.join(columns)}\nx{',1' * len(columns)}\n"
    with pytest.raises(ruv.InputError, match=message):
        read(text, {"sample": rows})


def test_two_columns_that_match_in_different_ways_are_refused(read):
    with pytest.raises(ruv.InputError, match="both 'mine' and 'theirs' match"):
        read(table(), {"mine": NAMES, "theirs": NAMES[::-1]})


def test_a_score_beside_each_sample_is_no_rival(read):
    values = {"id": range(30)} | {f"Area: {name}": [10**6] * 30 for name in NAMES}
    scores = {f"Rating: {name}": [3] * 30 for name in NAMES}
    assert (read(values | scores, SHEET).X == 10**6).all()


def test_spare_rows_are_left_out_and_have_no_say_in_the_types(read):
    sheet = "sample,dose,qc\ns2,2,TRUE\nlater,high,?\ns1,1,FALSE\ns10,10,FALSE\n"
    with pytest.warns(ruv.RuvWarning, match="the rows 'later' are not in"):
        adata = read(table(), sheet)
    assert adata.obs.to_dict("list") == {
        "sample": NAMES,
        "dose": [1, 10, 2],
        "qc": [False, False, True],
    }


def test_columns_and_rows_that_the_sheet_lacks_are_named(read):
    with pytest.warns(ruv.RuvWarning, match="'odd' are not in the sample sheet"):
        assert list(read("gene,odd,a\nx,1,2\ny,3,4\n", "name\na\n").var["odd"]) == [1, 3]
    with pytest.warns(ruv.RuvWarning, match="'b' are not in the sample sheet"):
        adata = read("sample,x,y\na,1,2\nb,3,4\nc,5,6\n", "name,n\nc,3\na,1\n")
    assert_equal(adata.X, [[1, 2], [5, 6]])
    assert list(adata.obs["n"]) == [1, 3]


@pytest.mark.parametrize("make", [dict, pd.DataFrame])
def test_a_row_to_each_lane(read, make):
    lanes = {"sample": ["s2", "s1", "s2", "s10"], "lane": [1, 1, 2, 1], "dose": [2, 1, 2, 10]}
    adata = read(table(), make(lanes))
    assert adata.obs.to_dict("list") == {
        "sample": NAMES,
        "lane": ["1", "1", "1+2"],
        "dose": [1, 10, 2],
    }
    with pytest.warns(ruv.RuvWarning, match="'dose' differs between the lanes"):
        assert "dose" not in read(table(), make(lanes | {"dose": [2, 1, 3, 10]})).obs
    with pytest.raises(
        ruv.InputError, match="'s2' more than once, with different values of 'dose'"
    ):
        read(table(), make(lanes | {"lane": 1, "dose": [2, 1, 3, 10]}))


def test_merged_cells_that_were_saved_as_text_are_named(read):
    sheet = {"sample": ["a", "b", "c", "d"], "batch": ["x", "", "y", ""]}
    with pytest.warns(ruv.RuvWarning, match="'batch' has empty cells under each label"):
        read(table(names="abcd"), sheet)


def test_run_numbers_are_not_matched_to_the_numbers_of_features(read):
    peaks = {"id": range(1, 31)} | {name: [i] * 30 for i, name in enumerate(NAMES)}
    sheet = {"sample": [*NAMES, "s3", "s4"], "order": [1, 2, 3, 4, 5]}
    with pytest.warns(ruv.RuvWarning, match="the rows 's3', 's4' are not in"):
        assert list(read(peaks, sheet).obs_names) == NAMES


def test_exact_names_go_before_those_that_match_in_part(read):
    sheet = {"sample": ["a", "b", "c"], "file": ["a_x", "b_x", "c_x"]}
    with pytest.warns(ruv.RuvWarning, match="the rows 'c_x' are not in"):
        adata = read("gene,a_x,b_x,Length\ng,1,2,3\n", sheet)
    assert list(adata.obs_names) == ["a_x", "b_x"]


def test_a_sample_without_values_is_named(read):
    with pytest.warns(ruv.RuvWarning, match="'b' hold no values"):
        read("gene,a,b\nx,1,\ny,2,\n", {"name": ["a", "b"]})


def table_of(*names):
    return {"gene": ["g1", "g2", "g3"]} | {name: [j, j, j] for j, name in enumerate(names)}


@pytest.mark.parametrize(
    ("names", "sheet"),
    [
        (["1", "2", "3", "4"], {"sample": [1, 2, 3, 44], "order": [3, 1, 4, 2]}),
        (["1", "2", "3", "4"], {"sample": [1, 2, 3, 3], "order": [3, 1, 4, 2]}),
        (["S1", "S2", "S3", "S4"], {"name": ["S1", "S2", "S3", "Sx"], "run": [3, 1, 4, 2]}),
    ],
)
def test_a_typo_does_not_hand_the_match_to_the_run_order(read, names, sheet):
    with pytest.raises(ruv.InputError, match=r"both '(order|run)' and '(sample|name)' match"):
        read(table_of(*names), sheet)


def test_numbers_that_may_match_by_chance_are_named(read):
    order = [3, 1, 4, 2]
    with pytest.warns(ruv.RuvWarning, match="numbers in 'order', but 'sample'"):
        read(table_of(*"1234"), {"sample": ["M1", "M2", "M3", "M4"], "order": order})
    with pytest.warns(ruv.RuvWarning, match="'run' does not number"):
        read(table_of("S1", "S2", "S3", "S4"), {"name": list("abcd"), "run": order})
    adata = read(table_of(*"1234"), {"mouse": order, "batch": [1, 2, 3, 3]})
    assert list(adata.obs["batch"]) == [2, 3, 1, 3]


@pytest.mark.parametrize(
    ("names", "wanted"), [(["01", "02"], ["2", "1"]), (["wt-1", "ko-1"], ["ko_1", "wt_1"])]
)
def test_zeros_and_dashes_in_names(read, names, wanted):
    adata = read(table_of(*names), {"sample": wanted, "dose": [5, 7]})
    assert list(adata.obs["dose"]) == [7, 5]
    assert adata.X.tolist() == [[0, 0, 0], [1, 1, 1]]


def test_a_few_genes_that_hold_the_names_do_not_turn_the_table(read):
    table = {"gene": ["RPS1", "RPS2", "ACTB", "TP53", "MYC"], "a": range(5), "b": range(5)}
    with pytest.raises(ruv.InputError, match="match no single sample"):
        read(table, {"sample": [1, 2]})


@pytest.mark.parametrize("column", ["pathology", "profile", "run_order"])
def test_a_repeated_name_is_not_taken_for_lanes(read, column):
    with pytest.raises(ruv.InputError, match=f"more than once.*{column}"):
        read(table_of("a", "b"), {"sample": ["a", "b", "a"], column: ["x", "y", "z"]})


def test_a_sheet_of_one_column_under_an_empty_corner(tmp_path):
    (tmp_path / "counts.csv").write_text("gene,s1,s2,s3\ng1,1,2,3\ng2,4,5,6\n")
    (tmp_path / "sheet.csv").write_text(",type\ns1,sample\ns2,blank\ns3,sample\n")
    adata = ruv.read_table(tmp_path / "counts.csv", tmp_path / "sheet.csv")
    assert adata.obs["type"].to_dict() == {"s1": "sample", "s2": "blank", "s3": "sample"}
