"""Samples are not split, lost or multiplied, and summaries do not pass for measurements."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from table_files import saved, sheet

import mvfa

RNG = np.random.default_rng(1)
GENES = [f"G{k}x" for k in range(20)]
COUNTS = RNG.poisson(RNG.lognormal(5, 1, (20, 1)) * RNG.uniform(0.7, 1.4, (20, 6)))
"""``(gene, sample)``, with samples that resemble each other as real ones do."""
SIX = [f"S{k}" for k in range(1, 7)]


def counts(samples=SIX, values=COUNTS):
    return pd.DataFrame(values, pd.Index(GENES, name="gene"), samples)


def read(folder, frames, listed=None, **options):
    """The Dataset, and all its warnings as one text."""
    paths = {name: saved(folder, frame.to_csv(), name) for name, frame in frames.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ds = mvfa.read_tables(paths, listed and sheet(folder, listed), **options)
    return ds, " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("in_sheet", "in_views"),
    [
        ("P-{}", ["P-{}-01", "P-{}-01"]),
        ("P-{}", ["P-{}_rna", "prot_P-{}", "P-{}"]),
        ("P-{}", ["p_{}", "P.{}", "p_{}"]),
        ("P-{}-01", ["P-{}", "P-{}"]),
        (None, ["{}_rna", "{}_prot", "{}"]),
    ],
)
def test_views_stay_joined_in_any_order_when_the_sheet_lacks_a_sample(tmp_path, in_sheet, in_views):
    frames = {
        f"v{k}": counts([*map(pattern.format, SIX)], COUNTS + k).add_suffix(k, axis=0)
        for k, pattern in enumerate(in_views)
    }
    listed = in_sheet and [*map(in_sheet.format, SIX[:-1])]
    for order in permutations(frames):
        ds, _ = read(tmp_path, {name: frames[name] for name in order}, listed)
        for k, name in enumerate(frames):
            np.testing.assert_array_equal(ds[name], COUNTS.T + k)
        if listed:
            np.testing.assert_array_equal(ds["age"], [0, 1, 2, 3, 4, np.nan])


@pytest.mark.parametrize(
    "samples",
    [
        ["Sst_1", "Sst_2", "Vip_1", "Vip_2", "Pvalb_1", "Pvalb_2"],
        ["FDR01", "CTL01", "CTL02", "CTL03", "CTL04", "CTL05"],
        [f"FDR0{k}" for k in range(6)],
        ["Anna", "Max", "Score", "Otto", "Rank", "Lena"],
    ],
)
def test_samples_that_are_named_like_annotations_are_kept(tmp_path, samples):
    ds, said = read(tmp_path, {"g": counts(samples)})
    assert list(ds["sample"]) == samples and not said


@pytest.mark.parametrize("turned", [False, True])
def test_another_view_vouches_for_a_sample_but_not_for_an_annotation(tmp_path, turned):
    samples = ["Start", "Early", "Mid", "Late", "Later", "End"]
    first = counts(samples).assign(Length=RNG.integers(50, 400, 20))
    other = first.add_suffix("p", axis=0)
    other = other if turned else other[samples].T.rename_axis("sample")
    ds, _ = read(tmp_path, {"g": first, "h": other})
    assert list(ds["sample"]) == samples and ds["g_Length"].dims == ("g_id",)
    assert "'Start', 'End' were set aside" in read(tmp_path, {"g": first})[1]


def quantities(**kinds):
    return pd.concat([counts([*map(k.format, SIX)], x) for k, x in kinds.items()], axis=1)


@pytest.mark.parametrize(
    "kinds",
    [
        {"{} Signal A": COUNTS, "{} Signal B": 5000 - COUNTS},
        {"{}.one": COUNTS, "{}.two": COUNTS + 1},
        {"before_{}": COUNTS, "log2_{}": np.log2(COUNTS + 1)},
        {"{}": COUNTS, "{} (scaled)": COUNTS / 7},
        {"{}raw": COUNTS, "{}norm": COUNTS + 1},
        {"{}___1": COUNTS, "{}___2": COUNTS + 1},
    ],
)
def test_several_quantities_of_each_sample_are_noticed(tmp_path, kinds):
    said = read(tmp_path, {"g": quantities(**kinds)})[1]
    assert "several quantities" in said and repr(next(iter(kinds)).format("*")) in said


METHYLATED = np.random.default_rng(2).binomial(COUNTS, 0.5)


@pytest.mark.parametrize(
    ("stems", "kinds"),
    [
        (range(1, 7), {"count{}": COUNTS, "fpkm{}": COUNTS / 1.7}),
        (range(1, 7), {"all{}": COUNTS, "numCs{}": METHYLATED, "numTs{}": COUNTS - METHYLATED}),
        (range(101, 107), {"{}_one": COUNTS, "{}_two": COUNTS + 1}),
        ("ABCDEF", {"{}_meth": COUNTS, "{}_unmeth": 20_000 // COUNTS}),
        (SIX, {"{}M": COUNTS, "{}U": 20_000 // COUNTS}),
    ],
)
def test_the_values_tell_quantities_from_replicates(tmp_path, stems, kinds):
    frame = pd.concat([counts([*map(k.format, stems)], x) for k, x in kinds.items()], axis=1)
    first = next(iter(kinds)).format("*")
    assert f"columns={first!r}" in read(tmp_path, {"g": frame})[1]
    ds, said = read(tmp_path, {"g": frame}, columns=first)
    assert (ds["g"] == COUNTS.T).all() and not said


@pytest.mark.parametrize(
    "samples", ["ctrl1 ctrl2 ctrl3 treat1 treat2 treat3", "P1T P1N P2T P2N P3T P3N"]
)
@pytest.mark.parametrize("turned", [False, True])
def test_samples_of_one_kind_are_not_doubted(tmp_path, samples, turned):
    frame = counts(samples.split())
    ds, said = read(tmp_path, {"g": frame if turned else frame.T.rename_axis("sample")})
    assert list(ds["sample"]) == samples.split() and not said


def test_several_quantities_in_the_rows(tmp_path):
    frame = quantities(**{"{}_raw": COUNTS, "{}_log": np.log(COUNTS)}).T.rename_axis("sample")
    assert "drop_rows=['*_log']" in read(tmp_path, {"g": frame})[1]
    assert not read(tmp_path, {"g": frame}, list(frame.index))[1]
    visits = quantities(**{"{}_1": COUNTS, "{}_2": 9 * COUNTS}).T.rename_axis("sample")
    assert not read(tmp_path, {"g": visits})[1]


def test_the_sheet_or_a_total_picks_the_quantity(tmp_path):
    parts = {"Intensity {}": 3 * COUNTS, "Intensity {}___1": 2 * COUNTS, "Intensity {}___2": COUNTS}
    ds, said = read(tmp_path, {"g": quantities(**parts)})
    assert list(ds["sample"]) == SIX and (ds["g"] == 3 * COUNTS.T).all() and not said
    parts = {"Intensity {}": 3 * COUNTS, "Intensity L {}": 2 * COUNTS, "Intensity H {}": COUNTS}
    assert (read(tmp_path, {"g": quantities(**parts)}, SIX)[0]["g"] == 3 * COUNTS.T).all()
    ds, said = read(tmp_path, {"g": quantities(**{"{}_z": COUNTS / 3, "{}": COUNTS})}, SIX)
    assert (ds["g"] == COUNTS.T).all() and "Only those that the sample sheet lists" in said


def test_a_crossed_design_is_no_set_of_quantities(tmp_path):
    replicates = [f"{group}_rep{k}" for group in ("WT", "KO") for k in (1, 2, 3)]
    assert not read(tmp_path, {"g": counts(replicates)})[1]
    visits = [f"P{k}_{visit}" for k in (1, 2, 3) for visit in ("before", "after")]
    assert not read(tmp_path, {"g": counts(visits)}, visits)[1]
    assert not read(tmp_path, {"g": counts(visits), "h": counts(visits).add_suffix("p", axis=0)})[1]


GAPPED = counts().mask(RNG.random(COUNTS.shape) < 0.2)
SUMMARIES = {
    "Mean Median StdDev": GAPPED.agg(["mean", "median", "std"]).round(3),
    "count mean std min 25% 50% 75% max": GAPPED.describe(),
    "Average success_%": pd.DataFrame([GAPPED.mean().round(), pd.Series("95%", SIX)]),
    "Median": GAPPED.agg(["median"]),
    "success_%": 100 * GAPPED.notna().agg(["mean"]),
    "Range IQR": pd.DataFrame(
        [GAPPED.max() - GAPPED.min(), GAPPED.quantile(0.75) - GAPPED.quantile(0.25)]
    ),
    "MAD": pd.DataFrame([1.4826 * (GAPPED - GAPPED.median()).abs().median()]),
    "GeoMean": np.exp(np.log(GAPPED).agg(["mean"])),
    "NumMissing": GAPPED.isna().agg(["sum"]),
    "Mittelwert Abweichung": GAPPED.agg(["mean", "std"]).round(2),
}


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("labels", SUMMARIES)
def test_summaries_at_any_edge_are_left_out(tmp_path, labels, first, turned):
    parts = [GAPPED, SUMMARIES[labels].set_axis(labels.split())]
    frame = pd.concat(parts[::-1] if first else parts)
    ds, _ = read(tmp_path, {"g": frame if turned else frame.T}, SIX)
    np.testing.assert_array_equal(ds["g"], GAPPED.T)


def test_a_summary_that_sorting_has_put_among_the_rows(tmp_path):
    frame = pd.concat([GAPPED[:9], GAPPED.agg(["median"]), GAPPED[9:]])
    np.testing.assert_array_equal(read(tmp_path, {"g": frame}, SIX)[0]["g"], GAPPED.T)


def test_rows_that_only_sound_like_summaries_stay(tmp_path):
    samples = ["Anna", "Otto", "Lena", "Ida", "Min", "Max"]
    ds, said = read(tmp_path, {"g": counts(samples).T}, samples)
    assert list(ds["sample"]) == samples and not said
    rare = (counts() / 1e7).rename({GENES[0]: "MAX"})
    ds, said = read(tmp_path, {"g": rare})
    assert list(ds["g_id"]) == list(rare.index) and not said
