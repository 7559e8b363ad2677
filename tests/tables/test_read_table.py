"""Tables as people and pipelines save them."""

import csv
import datetime
import gzip
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import quiet
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_equal

import ruviii as ruv
from ruviii._tables.writing import write_tsv

seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)
CLEAN = "gene,Length,a,b\n007,100,1,2.5\nNA,200,3,\n1E5,300,5,6\n"
GENES = ["007", "NA", "1E5"]
VALUES = [[1, 3, 5], [2.5, np.nan, 6]]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "My counts,,,\n,,,\n" + CLEAN + "\n,,,\n",
        "# a comment, with a comma\n" + CLEAN.replace("\nNA", "\n\nNA"),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("gene,", "", 1),
        "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
        CLEAN.replace("\n", ",\n"),
        "," + CLEAN.replace("\n", "\n,"),
        CLEAN.replace("3,\n", "3,#N/A\n") + "Total,600,9,8.5\n",
        CLEAN.replace("3,\n", "3,NA\n").replace(",", " "),
        pytest.param(gzip.compress(CLEAN.encode("utf-16-le")), id="packed"),
    ],
)
def test_as_people_save_it(read, text):
    adata = read(text)
    assert (list(adata.obs_names), list(adata.var_names)) == (["a", "b"], GENES)
    assert_equal(adata.X, VALUES)
    assert adata.var.to_dict("list") == {"Length": [100, 200, 300]}


@seeded
@given(st.data())
def test_any_dialect_reads_back(tmp_path_factory, data):
    def one_of(*choices):
        return data.draw(st.sampled_from(choices))

    labels = st.sampled_from(
        ["007", "NA", "1E5", "Café", "a b", "x,y", "p;q", 'say "hi"', "5'-UTR", "TP53", "nan", "-3"]
    )
    genes = data.draw(st.lists(labels, min_size=2, max_size=6, unique=True))
    m = one_of(2, 3, 5)
    numbers = st.one_of(st.integers(0, 10**7), st.floats(-1e9, 1e9), st.just(np.nan))
    values = np.array(
        [[0.5] * m] + [[data.draw(numbers) for _ in range(m)] for _ in genes[1:]], float
    )
    separator = one_of(",", "\t", ";")
    gap = one_of("", "NA", "NaN", "n/a")
    text = io.StringIO()
    decimal = one_of(".", ",") if separator != "," else "."
    rows = [
        [gene, *(gap if v != v else repr(v).replace(".", decimal) for v in row)]
        for gene, row in zip(genes, values.tolist(), strict=True)
    ]
    header = [*one_of(["gene"], [""], []), *(f"s{i}" for i in range(m))]
    dialect = {
        "delimiter": separator,
        "quoting": one_of(csv.QUOTE_ALL, csv.QUOTE_MINIMAL),
        "lineterminator": one_of("\n", "\r\n"),
    }
    csv.writer(text, **dialect).writerows([*one_of([], [["Counts"], []]), header, *rows])
    content = text.getvalue().encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    path = tmp_path_factory.getbasetemp() / "dialect.txt"
    path.write_bytes(one_of(bytes, gzip.compress)(content))
    adata = ruv.read_table(path)
    assert list(adata.var_names) == genes
    assert_equal(adata.X, values.T)


def workbook(*sheets):
    file = io.BytesIO()
    with pd.ExcelWriter(file, engine="openpyxl") as writer:
        for number, rows in enumerate(sheets):
            pd.DataFrame(rows).to_excel(writer, sheet_name=f"s{number}", header=False, index=False)
    return file.getvalue()


BOOK = [["gene", "a", "b"], ["007", 1, 2.5], ["NA", 3, None], ["1E5", 5, 6]]
WORKBOOK = workbook(BOOK)
GCT = (
    "#1.3\n3\t2\t1\t1\nid\tsymbol\ta\tb\ndose\tna\t1\t2\n"
    "007\tx\t1\t2.5\nNA\ty\t3\tNaN\n1E5\tz\t5\t6\n"
)
GEO = (
    '!Series_title\t"x"\n\n!Sample_characteristics_ch1\t"dose: 1"\t"dose: 2"\n'
    "!series_matrix_table_begin\n"
    '"ID_REF"\t"a"\t"b"\n"007"\t1\t2.5\n"NA"\t3\tnull\n"1E5"\t5\t6\n!series_matrix_table_end\n'
)
MAXQUANT = (
    "Protein IDs\tIntensity a\tIntensity b\tLFQ intensity a\tLFQ intensity b\t"
    "Reverse\tPotential contaminant\n"
    "007\t9\t9\t1\t2.5\t\t+\nNA\t9\t9\t3\tNaN\t+\t\n1E5\t9\t9\t5\t6\t\t\n"
)


@seeded
@given(st.data())
def test_damaged_bytes_give_a_table_or_our_error(tmp_path_factory, data):
    whole = [
        *(text.encode() for text in (CLEAN, GCT, GEO, MAXQUANT)),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.encode("utf-16"),
    ]
    content = data.draw(st.sampled_from([*whole, WORKBOOK]))
    for _ in range(data.draw(st.integers(1, 3))):
        start = data.draw(st.integers(0, len(content)))
        cut = data.draw(st.sampled_from([0, 1, 5, 10**6]))
        extra = data.draw(
            st.one_of(st.binary(max_size=3), st.sampled_from([b'"', b"\n", b",", b"\t"]))
        )
        content = content[:start] + extra + content[start + cut :]
    path = tmp_path_factory.getbasetemp() / "damaged.txt"
    path.write_bytes(content)
    try:
        with quiet():
            assert np.isfinite(ruv.read_table(path).X).any()
    except ruv.InputError as error:
        assert "damaged.txt" in str(error)  # noqa: PT017


@pytest.mark.parametrize(
    "text",
    [GCT, GEO, MAXQUANT, workbook([["notes"]], BOOK)],
    ids=["gct", "geo", "maxquant", "xlsx"],
)
def test_formats(read, text):
    adata = read(text)
    assert (list(adata.obs_names), list(adata.var_names)) == (["a", "b"], GENES)
    assert_equal(adata.X, VALUES)
    if text in (GCT, GEO):
        assert list(adata.obs["dose"]) == [1, 2]
    if text == MAXQUANT:
        assert adata.var.to_dict("list") == {
            "reverse": [False, True, False],
            "contaminant": [True, False, False],
        }


def test_files_of_one_sample(read):
    counts = read("A\t1\nB\t2\n__no_feature\t7\n", name="liver.tsv")
    assert counts.to_df().to_dict("index") == {"liver": {"A": 1, "B": 2}}
    assert counts.obs["no_feature"].item() == 7
    salmon = read(
        "Name\tLength\tEffectiveLength\tTPM\tNumReads\nA\t9\t8\t0.5\t3\nB\t9\t8\t0.1\t4\n",
        name="liver.sf",
    )
    assert salmon.to_df().to_dict("index") == {"liver": {"A": 3, "B": 4}}


@pytest.mark.parametrize(
    "table",
    ["gene,/runs/A.bam, b \nx,1,2\ny,3,4\nz,5,6\n", "sample,x,y,z\n/runs/A.bam,1,3,5\n b ,2,4,6\n"],
)
def test_the_sheet_is_matched_by_name_and_shows_the_way_round(read, table):
    adata = read(table, "plate;name;dose;qc\n007;B;1.200;TRUE\n1E5;a;1,5;FALSE\n")
    assert adata.obs.to_dict("list") == {
        "plate": ["1E5", "007"],
        "name": ["a", "B"],
        "dose": [1.5, 1200],
        "qc": [False, True],
    }
    assert_equal(adata.X, [[1, 3, 5], [2, 4, 6]])


def test_dates_and_foreign_code_pages_are_named(read):
    for text in (
        "gene,a\n1-Mar,1\nTP53,2\n",
        workbook([["gene", "a"], [datetime.datetime(2020, 9, 2), 1], ["TP53", 2]]),
    ):
        with pytest.warns(ruv.RuvWarning, match="turned into dates"):
            read(text)
    greek = "gene,a\nβήτα,1\n".encode("cp1253")
    with pytest.warns(ruv.RuvWarning, match="give `encoding`"):
        read(greek)
    assert list(read(greek, encoding="cp1253").var_names) == ["βήτα"]


ERRORS = {
    r"t\.csv, line 4: it has 3 fields.*cut short": (CLEAN[:-3],),
    r"t\.csv, line 2: it has 5 fields": (CLEAN.replace("2.5", "2,5"),),
    r"t\.csv, line 4: 'five' in column 'a'": (CLEAN.replace(",5,", ",five,"),),
    r"t\.csv, line 2: '1,234' may have decimals or thousands": ("gene\ta\nx\t1,234\ny\t5\n",),
    r"t\.csv, line 1: there are no rows": ("gene,a,b\n",),
    r"t\.csv, line 1: it holds numbers where the names": ("x,5,2\ny,3,4\n",),
    r"t\.csv, line 2: it promises 3 rows": (GCT.rsplit("1E5")[0],),
    r"t\.csv: the gzip file is cut short": (gzip.compress(CLEAN.encode(), mtime=0)[:-9],),
    "several samples are named 'a'": ("gene,a,a\nx,1,2\n",),
    r"'wt1fb' \(nearest: 'wt1'\).*Unmatched in the table: 'wt1'": (
        "gene,wt1,b\nx,1,2\n",
        "name\nwt1fb\nb\n",
    ),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors_name_the_file_the_line_and_the_cause(read, message):
    with pytest.raises(ruv.InputError, match=message):
        read(*ERRORS[message])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_on_size(read, pack, monkeypatch):
    monkeypatch.setattr("ruviii._tables.io.files.MOST_BYTES", 500)
    with pytest.raises(ruv.InputError, match="more than the limit"):
        read(pack(CLEAN.encode() * 20))


def test_a_title_above_two_columns_and_samples_with_plain_names(read):
    assert read("Counts of my study\ngene,A\nx,1\ny,2\n").to_df().to_dict("index") == {
        "A": {"x": 1, "y": 2}
    }
    assert list(read("gene,sample,S\nx,1,2\ny,3,4\n").obs_names) == ["sample", "S"]


def test_a_gzip_of_many_members_is_measured_before_it_is_held(read, monkeypatch):
    for name, size in {"MOST": 10**7, "HELD": 10**4, "PIECE": 10**4}.items():
        monkeypatch.setattr(f"ruviii._tables.io.files.{name}_BYTES", size)
    member = gzip.compress(b"x,1\n" * 10**5)
    tracemalloc.start()
    with pytest.raises(ruv.InputError, match="more than the limit"):
        read(member * 30)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6
    rows = [gzip.compress(f"g{number},{number}\n".encode()) for number in range(2000)]
    assert_equal(read(gzip.compress(b"gene,a\n") + b"".join(rows)).X, [np.arange(2000)])


@pytest.mark.parametrize(("separator", "mark"), ["\t.", ";,", ";.", "\t,"])
def test_counts_with_thousands_are_never_taken_for_decimals(read, separator, mark):
    counts = [*range(100, 400), *range(1001, 1021)]
    rows = [f"g{count}{separator}{count:,}".replace(",", mark) for count in counts]
    text = "\n".join([f"gene{separator}a", *rows])
    with pytest.raises(ruv.InputError, match=r"line 302: '1.001' may have decimals or thousands"):
        read(text)
    assert_equal(read(text, decimal="," if mark == "." else ".").X, [counts])
    million = f"\nlast{separator}1{mark}000{mark}000"  # one number settles it
    assert_equal(read(text + million).X, [[*counts, 10**6]])


def test_three_decimals_are_doubted_only_where_they_could_be_counts(read):
    assert_equal(read("gene\ta\nx\t7.125\ny\t0\nz\t21.500\n").X, [[7.125, 0, 21.5]])
    assert_equal(read("gene\ta\nx\t777.125\ny\t5\nz\t2150\n").X, [[777.125, 5, 2150]])
    for other in ("995", "512.250"):
        with pytest.warns(ruv.RuvWarning, match="'7.125' was read with decimals"):
            read(f"gene\ta\nx\t7.125\ny\t{other}\n")


def test_a_decimal_mark_in_a_row_that_no_sample_meets(read):
    cells = ["5"] * 1000
    cells[1] = "2,5"
    text = "gene\ta\n" + "".join(f"g{row}\t{cell}\n" for row, cell in enumerate(cells))
    assert_equal(read(text).X[0, :3], [5, 2.5, 5])


def test_a_large_table_is_read_in_parts_and_judged_from_samples(read, monkeypatch):
    monkeypatch.setattr("ruviii._tables.parse.values.PART_ENTRIES", 300)
    monkeypatch.setattr("ruviii._tables.parse.values.WHOLLY_SEEN_CELLS", 0)
    text = "gene\ta\n" + "".join(f"g{row}\t{row}\n" for row in range(1000))
    assert_equal(read(text).X, [np.arange(1000)])
    with pytest.warns(ruv.RuvWarning, match="'1.001' was read with decimals"):
        read(text.replace("g1\t1\n", "g1\t1.001\n"))


def test_annotations_of_framed_formats(read):
    gct = read(GCT.replace("na\t1\t2", "na\t-666\t2").replace("\ty\t", "\t-666\t"))
    assert_equal(gct.obs["dose"].to_numpy(), [np.nan, 2])
    assert list(gct.var["symbol"].isna()) == [False, True, False]
    second = '!Sample_characteristics_ch2\t"dose: 0"\t"dose: 9"\n!series_matrix_table_begin'
    geo = read(GEO.replace("!series_matrix_table_begin", second))
    assert geo.obs.to_dict("list") == {"dose": [1, 2], "dose_ch2": [0, 9]}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("A\tGene\tx\t1\nB\tGene\ty\t2\n__no_feature\t\t\t7\n", ["t"]),
        ("A\t\t\t1\nB\tb\ty\t2\nC\tc\tz\t3\n__no_feature\t\t\t7\n", ["t"]),
        ("A\t900\t1\nB\t800\t2\n__no_feature\t\t7\n", ["t"]),
        ("A\t1\t5\nB\t2\t6\n__no_feature\t7\t8\n", ["t_1", "t_2"]),
        ("\t\ta.bam\tb.bam\nA\ta\t1\t5\nB\tb\t2\t6\n__no_feature\t\t7\t8\n", ["a", "b"]),
    ],
)
def test_htseq_with_attributes_and_headers(read, text, names):
    adata = read(text)
    assert list(adata.obs_names) == names
    assert adata.to_df().iloc[0, :2].to_dict() == {"A": 1, "B": 2}
    assert adata.obs["no_feature"].iloc[0] == 7


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"%%MatrixMarket matrix\n", "10x Genomics.*read_10x_mtx"), (b"\x89HDF\r\n", "an HDF5 file")],
)
def test_other_formats_are_told_what_they_are(read, content, message):
    with pytest.raises(ruv.InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("file", "options", "shape"),
    [
        ("mq_tmt.csv", {}, (150, 5)),
        ("xcms3.txt", {}, (22, 1050)),
        ("htseq_2114.tsv", {}, (1, 3551)),
        ("GastricCancer_NMR.xlsx", {"samples_in": "rows"}, (140, 149)),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_real_files(real_data, file, options, shape):
    assert ruv.read_table(real_data / "tables" / file, **options).shape == shape


def test_a_footnote_is_told_from_a_row_that_is_cut_short(read):
    assert list(read(CLEAN + "\nSource: our lab\n").var_names) == GENES
    for cut in (CLEAN + "heat shock protein family A", CLEAN.replace("\n", "\n\n") + "TP"):
        with pytest.raises(ruv.InputError, match="cut short"):
            read(cut)


def test_missing_labels_are_written_as_missing(tmp_path):
    table = pd.DataFrame({"text": ["=x", None], "category": pd.Categorical(["y", None])})
    write_tsv(table, tmp_path / "t.tsv", None)
    assert (tmp_path / "t.tsv").read_text() == "text\tcategory\n'=x\ty\nNA\tNA\n"
