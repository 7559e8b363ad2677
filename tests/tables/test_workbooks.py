"""Workbooks are read as their user sees them."""

import datetime
import io
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_equal

import ruviii as ruv

TABLE = [["gene", "a", "b"], ["x", 1, 2.125], ["y", 3, 4]]
OTHER = [["gene", "a", "b"], ["p", 9, 9], ["q", 9, 9]]
LARGER = [*OTHER, *([f"h{number}", 9, 9] for number in range(20))]


def book(**sheets):
    made = openpyxl.Workbook()
    made.remove(made.active)
    for name, rows in sheets.items():
        page = made.create_sheet(name)
        for row in rows:
            page.append(row)
    return made


def saved(made, old=b"", new=b""):
    """Return the file, with a change to its XML that only another program would make."""
    file = io.BytesIO()
    made.save(file)
    changed = io.BytesIO()
    with zipfile.ZipFile(file) as source, zipfile.ZipFile(changed, "w") as target:
        parts = {name: source.read(name) for name in source.namelist()}
        assert any(old in part for part in parts.values())
        for name, part in parts.items():
            target.writestr(name, part.replace(old, new))
    return changed.getvalue()


def test_a_hidden_sheet_is_read_only_by_name(read):
    made = book(shown=TABLE, old=LARGER)
    made["old"].sheet_state = "hidden"
    assert_equal(read(saved(made)).X, [[1, 3], [2.125, 4]])
    assert read(saved(made), sheet="old").n_vars == 22


def test_of_two_tables_the_open_one_is_read_and_the_other_named(read):
    made = book(first=OTHER, second=TABLE)
    made.active = 1
    with pytest.warns(ruv.RuvWarning, match="'second' was read, not 'first'"):
        assert list(read(saved(made)).var_names) == ["x", "y"]
    with pytest.warns(ruv.RuvWarning, match="'large' was read, not 'open'"):
        read(saved(book(open=TABLE, large=LARGER)))


def test_hidden_rows_and_columns_are_named(read):
    made = book(data=TABLE)
    made["data"].row_dimensions[3].hidden = True
    made["data"].column_dimensions["B"].hidden = True
    with pytest.warns(ruv.RuvWarning, match="'row 3', 'column B' of sheet 'data' are hidden"):
        read(saved(made))


def test_cells_merged_downwards_label_every_row(read):
    sheet = book(runs=[["Study"], ["name", "batch"], ["a", "x"], ["b"], ["c", "y"], ["d"], ["e"]])
    for cells in ("A1:B1", "B3:B4", "B5:B6"):
        sheet["runs"].merge_cells(cells)
    adata = read("gene,a,b,c,d,e\nx,1,2,3,4,5\n", saved(sheet))
    assert list(adata.obs["batch"][:4]) == ["x", "x", "y", "y"]
    assert adata.obs["batch"].isna().iloc[4]


def test_a_formula_needs_its_stored_value(read):
    made = book(data=[*TABLE, ["z", 5, "=C3*2"]])
    empty = next(tag for tag in (b"<v />", b"<v></v>", b"<v/>") if tag in sheet_xml(made))
    for stored in (empty, b"<v>0</v>"):  # as openpyxl and XlsxWriter leave it
        with pytest.raises(ruv.InputError, match=r"line 4: the formula in cell C4 .* no stored"):
            read(saved(made, empty, stored))
    assert read(saved(made, empty, b"<v>8</v>")).X[1, 2] == 8
    empty_text = saved(made, b'<c r="C4">', b'<c r="C4" t="str">')  # as =IF(A1, 1, "") may give
    assert_equal(read(empty_text).X[1], [2.125, 4, float("nan")])


def test_dates_flags_and_gaps(read):
    day = datetime.datetime(2024, 3, 1)
    rows = [["name", "note", "day", "qc"], ["a", None, day, True], ["b", "x", day, False]]
    obs = read("gene,a,b\nx,1,2\n", saved(book(runs=rows))).obs
    assert obs[["day", "qc"]].to_dict("list") == {"day": ["2024-03-01"] * 2, "qc": [True, False]}


def sheet_xml(made):
    return zipfile.ZipFile(io.BytesIO(saved(made))).read("xl/worksheets/sheet1.xml")


@pytest.mark.filterwarnings("error::UserWarning")
def test_extensions_bring_no_notice(read):
    extension = b'<extLst><ext uri="{unknown}"/></extLst></worksheet>'
    assert read(saved(book(data=TABLE), b"</worksheet>", extension)).shape == (2, 2)


@pytest.mark.parametrize(
    "notes",
    [[[], ["Legend"], ["a: treated"]], [["* measured twice"]], [["Values are raw read counts."]]],
)
def test_footnotes_are_no_features(read, notes, caplog):
    adata = read(saved(book(data=[*TABLE, ["not found"], *notes])))
    assert list(adata.var_names) == ["x", "y", "not found"]
    assert f"{notes[-1][0]!r} under the table" in caplog.text
