"""Which columns are samples, and which names the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import ruviii as ruv

N = 120
GENES = [f"g{number}" for number in range(N)]
NAMES = ["wt_1", "wt_2", "ko_1", "ko_2"]
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(np.exp(RNG.normal(7, 1.5, N) + RNG.normal(0, 0.2, (4, N))))
NOISE = RNG.integers(300, 4000, N)  # of the counts' size, and unrelated to them
MEASURED_AGAIN = RNG.poisson(COUNTS)


def each(pattern="{}", values=COUNTS, names=NAMES):
    return {pattern.format(name): row for name, row in zip(names, values, strict=True)}


ANNOTATIONS = {
    "other ranks": NOISE,
    "other size": COUNTS[0] // 200,
    "fractions": COUNTS[0] + 0.25,
    "signs": COUNTS[0] - 1000,
    "sum": COUNTS.sum(axis=0),
    "largest": COUNTS.max(axis=0),
    "some text": ["X", *COUNTS[0, 1:]],
}


@pytest.mark.parametrize("kind", ANNOTATIONS)
def test_a_column_unlike_in_name_and_values_is_set_aside(read, kind, caplog):
    odd = {"gene": GENES, "odd": ANNOTATIONS[kind]}
    with pytest.warns(ruv.RuvWarning, match="'odd' is unlike.*not kept.*`columns`"):
        adata = read(odd | each())
    assert_equal(adata.X, COUNTS)
    assert list(map(str, adata.var["odd"])) == list(map(str, ANNOTATIONS[kind]))
    # Where a program has marked the samples there is no doubt, and the log says so.
    assert_equal(read(odd | each("{}.mzML")).X, COUNTS)
    assert "'odd' is unlike" in caplog.text


def test_a_column_unlike_in_one_way_is_kept_and_named(read):
    tissues = each(names=["liver", "lung", "brain", "heart"])
    for table, odd in [
        (each() | {"odd": COUNTS[0]}, "odd"),
        (each() | {"ko_3": NOISE}, "ko_3"),
        (each() | {"ko_3": COUNTS[0] * 1000}, "ko_3"),
        (tissues | {"odd": NOISE}, "odd"),
    ]:
        with pytest.warns(ruv.RuvWarning, match=f"'{odd}' is unlike the other columns, but kept"):
            assert list(read({"gene": GENES} | table).obs_names) == list(table)


@pytest.mark.parametrize(
    "table",
    [
        each(names=["liver", "lung", "brain", "heart"]),
        each(names=["wt", "wt2", "ko", "ko2"]),
        each() | {"blank": NOISE % 3},
        each(values=RNG.normal(size=(4, N))),
        each(values=COUNTS * np.array([[1], [1], [1], [20]])),
    ],
)
def test_plain_samples_bring_no_warning(read, table):
    known = {"gene": GENES, "Length": NOISE, "padj": NOISE / 4000}
    adata = read(known | table)
    assert_equal(adata.X, list(table.values()))
    assert list(adata.var) == ["Length", "padj"]


def test_an_annotation_that_mixes_numbers_and_text_is_text(read):
    loci = ["X", *(NOISE[1:] % 22)]
    adata = read({"gene": GENES, "locus": loci} | each())
    assert list(adata.var["locus"]) == list(map(str, loci))


def test_the_mean_of_the_samples_is_no_sample(read):
    values = COUNTS + 0.25
    with pytest.warns(ruv.RuvWarning, match="'all' is unlike.*not kept"):
        assert_equal(
            read({"gene": GENES, "all": values.mean(axis=0)} | each("{}", values)).X, values
        )


def test_a_sample_named_like_an_annotation_is_named(read):
    with pytest.warns(ruv.RuvWarning, match="'End' is unlike.*not kept"):
        read({"gene": GENES, "End": COUNTS[0] + 1} | each())
    with pytest.warns(ruv.RuvWarning, match="'wt mean' is unlike.*not kept"):
        read({"gene": GENES, "wt mean": COUNTS[0] + 1} | each())


def test_a_sample_that_is_mostly_text_is_an_error(read):
    with pytest.raises(ruv.InputError, match="line 3: '<LOD' in column 'ko_3'"):
        read({"gene": GENES} | each() | {"ko_3": [5, *["<LOD"] * (N - 1)]})


SEVERAL = {
    "Protein": GENES,
    "Combined Intensity": COUNTS.sum(axis=0),
    **each("{} Spectral Count", COUNTS // 100),
    **each("{} Intensity"),
    **each("{} MaxLFQ Intensity", COUNTS * 2),
}


@pytest.mark.parametrize("sheet", [None, {"name": NAMES}])
def test_several_quantities_need_a_choice(read, sheet):
    with pytest.raises(ruv.InputError, match=r"'\* Intensity', '\* MaxLFQ Intensity'.*`columns`"):
        read(SEVERAL, sheet)
    adata = read(SEVERAL, sheet, columns="* Intensity")
    assert list(adata.obs_names) == NAMES
    assert_equal(adata.X, COUNTS)
    assert_equal(read(SEVERAL, sheet, columns="* MaxLFQ Intensity").X, COUNTS * 2)


def test_columns_by_name_and_pattern(read):
    table = {"gene": GENES, "Length": NOISE, "[a]*": NOISE} | each()
    adata = read(table, columns=["ko_?", "Length", "[a]*"])
    assert list(adata.obs_names) == ["Length", "[a]*", "ko_1", "ko_2"]
    assert_equal(adata.X[2:], COUNTS[2:])
    assert list(read(table, columns="wt_*").obs_names) == ["wt_1", "wt_2"]
    with pytest.raises(ruv.InputError, match=r"`columns` names 'wt_3'.*'wt_2'"):
        read(table, columns="wt_3")
    with pytest.raises(ruv.InputError, match="fits no column"):
        read(table, columns="x*")


def test_maxquant_sums_over_channels_and_experiments_are_no_samples(read):
    channels = each("Intensity {}", names=["L x", "H x", "L y", "H y"])
    sums = {"Intensity L": COUNTS[0] + COUNTS[2], "Intensity x": COUNTS[0] + COUNTS[1]}
    assert_equal(read({"Protein IDs": GENES} | sums | channels).X, COUNTS)
    no_sum = {"Intensity L": COUNTS[0] + 1}
    assert read({"Protein IDs": GENES} | no_sum | channels).obs_names[0] == "L"
    plexes = each("Reporter intensity corrected {}", names=["1", "10", "1 x", "10 x"])
    assert list(read({"Protein IDs": GENES} | plexes).obs_names) == ["1 x", "10 x"]


def test_rows_of_annotation_over_a_wider_header(read):
    names = [f"s{number}" for number in range(8)]
    samples = each("{}", [*COUNTS, *MEASURED_AGAIN], names)
    table = pd.DataFrame({"id": GENES, "mz": NOISE, "note": "x"} | samples)
    above = ",,Class" + ",A" * 8 + "\n" + ",,Batch" + ",1" * 8 + "\n"
    assert list(read(above + table.to_csv(index=False)).obs_names) == names


def test_features_named_like_annotations_stay_among_features(read):
    table = {"sample": NAMES, "Batch": ["01", "01", "02", "02"]}
    genes = dict(zip(["ACTB", "GC", "IDS", "TP53"], COUNTS.T, strict=False))
    adata = read(table | genes, samples_in="rows")
    assert list(adata.var_names) == list(genes)
    assert_equal(adata.X, COUNTS[:, :4])
    assert list(adata.obs["Batch"]) == ["01", "01", "02", "02"]
    for extra, message in [
        ({"SD": COUNTS[:, 5]}, "'SD' is unlike.*not kept"),
        ({"x1": [1, "<5", "<5", "<5"]}, "'x1' is unlike.*not kept"),
    ]:
        with pytest.warns(ruv.RuvWarning, match=message):
            read(table | genes | extra, samples_in="rows")
    with pytest.warns(ruv.RuvWarning, match="'girth' is unlike.*but kept"):
        read({"sample": NAMES, "girth": [1, 2, 3, 4], "kind": "a"} | genes, samples_in="rows")
    series = dict(zip(GENES, COUNTS.T, strict=True))
    with pytest.warns(ruv.RuvWarning, match="'girth' is unlike.*but kept"):
        read({"sample": NAMES, "girth": [1, 2, 3, 4]} | series, samples_in="rows")
    with pytest.warns(ruv.RuvWarning, match="give `samples_in='rows'`"):
        read({"sample": NAMES} | series)


def test_the_names_are_unique_in_the_whole_file(read):
    symbols = [f"S{number}" for number in range(1000)]
    symbols[1] = symbols[3]  # where a sample of the rows would not see it
    ids = [f"E{number}" for number in range(1000)]
    table = {"symbol": symbols, "ensembl_id": ids, "a": range(1000)}
    assert list(read(table).var_names) == ids
    assert list(read(table | {"symbol": ["", *ids[1:]]}).var_names) == ids
    assert list(read("gene,a\nNA,1\nnan,2\n").var_names) == ["NA", "nan"]
    with pytest.warns(ruv.RuvWarning, match="'S3' occur more than once"):
        adata = read(table, index="symbol")
    assert list(adata.var_names[:4]) == ["S0", "S3", "S2", "S3-1"]
    assert list(adata.var["symbol"]) == symbols


def test_features_without_names_get_names(read):
    adata = read({"Name": ["", "urea", "", ""], "mz": [1.5, 2.5, 3.5, 4.5], "a": [5, 6, 7, 8]})
    assert list(adata.var_names) == ["feature_1", "urea", "feature_3", "feature_4"]
    assert_equal(adata.X, [[5, 6, 7, 8]])
    assert_equal(read(each()).X, COUNTS)  # the first column is a sample too
    assert list(read("ppm,a,b\n9.5,1,2\n9.25,3,4\n").var_names) == ["9.5", "9.25"]
    entrez = read({"Entrez": [7157, 60, 2597], "a": [5, 6, 7]})
    assert list(entrez.var_names) == ["7157", "60", "2597"]


def test_rows_that_are_no_features(read):
    table = pd.DataFrame(each(), GENES)
    table.loc[""] = table.sum()
    table = pd.concat([pd.DataFrame(9, ["N_unmapped"], NAMES), table])
    table.loc[""] += 9
    adata = read(table.to_csv(index_label="gene"))
    assert_allclose(adata.X, COUNTS)
    assert list(adata.obs["N_unmapped"]) == [9] * 4


@pytest.mark.parametrize("summarise", [np.mean, np.sum, np.median])
def test_summaries_of_replicates_are_no_samples(read, summarise):
    names = ["wt_1", "wt_2", "wt_3", "ko_1"]
    table = {"gene": GENES} | each(names=names)
    with pytest.warns(ruv.RuvWarning, match="'wt' is unlike.*not kept"):
        adata = read(table | {"wt": summarise(COUNTS[:3], axis=0).round(1)})
    assert_equal(adata.X, COUNTS)


def test_a_deviation_goes_with_the_mean_of_its_name(read):
    table = {"gene": GENES} | each() | {"wt": COUNTS[:2].mean(0), "wt ": COUNTS[:2].std(0)}
    with pytest.warns(ruv.RuvWarning, match="not kept"):
        assert_equal(read(table).X, COUNTS)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("{}", "{}_norm"),
        ("{}_raw", "{}_vst"),
        ("{}_FPKM", "{}_readcount"),
        ("{}.PG.MS1Quantity", "{}.PG.MS2Quantity"),
    ],
)
def test_two_versions_of_the_samples_are_not_twice_the_samples(read, first, second):
    table = {"gene": GENES} | each(first) | each(second, 2 * COUNTS)
    with pytest.raises(ruv.InputError, match="several columns for each sample"):
        read(table)
    assert_equal(read(table, columns=second.format("*")).X, 2 * COUNTS)
    assert_equal(read(table, {"sample": list(each(first))}).X, COUNTS)
    assert_equal(read(table, {"sample": list(table)[1:]}).X, np.vstack([COUNTS, 2 * COUNTS]))


def test_normal_tissue_is_no_second_version(read):
    table = each(names=["p1_norm", "p1_tum", "p2_norm", "p2_tum"])
    assert_equal(read({"gene": GENES} | table).X, COUNTS)


def test_a_first_sample_is_not_taken_for_names(read):
    values = 1000 * COUNTS + np.arange(N)  # whole and unique, as identifiers are
    assert_equal(read(each(values=values, names=["liver", "lung", "gut", "skin"])).X, values)


def test_rows_that_describe_the_samples(read):
    values = np.column_stack([[0, 0, 1, 1], [4, 2, 3, 1], COUNTS])
    with pytest.warns(ruv.RuvWarning, match="'Label', 'Order' are read as annotations"):
        adata = read({"Sample": ["Label", "Order", *GENES]} | each(values=values))
    assert_equal(adata.X, COUNTS)
    assert adata.obs.to_dict("list") == {"Label": [0, 0, 1, 1], "Order": [4, 2, 3, 1]}


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        (["Total", *GENES[1:]], slice(1, None)),
        ([*GENES[1:], "Total counts"], slice(-1)),
        ([*GENES[2:], "Sum", "Average"], slice(-2)),
        (["IDS", *GENES[3:], "MAX", "Total protein"], slice(None)),
    ],
)
def test_rows_of_summaries(read, names, kept):
    assert_equal(read({"gene": names} | each()).X, COUNTS[:, kept])


def test_a_first_sample_may_be_called_total(read):
    adata = read("sample,g1,g2\nTotal,5,7\nNuclear,2,3\n", samples_in="rows")
    assert adata.X.tolist() == [[5, 7], [2, 3]]


def test_limits_of_detection_are_no_samples(read):
    text = "sample,p1,p2\na,5,7\nb,2,3\nLOD,0.5,1.5\n"
    with pytest.warns(ruv.RuvWarning, match="'LOD' is read as an annotation of the features"):
        adata = read(text, samples_in="rows")
    assert adata.X.tolist() == [[5, 7], [2, 3]]
    assert list(adata.var["LOD"]) == [0.5, 1.5]


@pytest.mark.parametrize("name", ["LLOQ", "Total"])
def test_a_row_that_the_sheet_names_is_a_sample(read, name):
    adata = read(f"sample,p1,p2\na,5,7\nb,2,3\n{name},1,4\n", {"sample": ["a", "b", name]})
    assert adata.X.tolist() == [[5, 7], [2, 3], [1, 4]]


@pytest.mark.parametrize("copies", [COUNTS * 1.5, (COUNTS * 0.3).round()])
def test_rescaled_copies_of_the_samples_are_named(read, copies):
    table = {"gene": GENES} | each() | each("{}_x", copies)
    with pytest.warns(ruv.RuvWarning, match="'wt_1_x' ranks the features exactly as 'wt_1'"):
        read(table)
    assert_equal(read(table, columns=NAMES).X, COUNTS)


def test_paired_samples_are_no_copies(read):
    assert read({"gene": GENES} | each("{}_pre") | each("{}_post", MEASURED_AGAIN)).n_obs == 8
