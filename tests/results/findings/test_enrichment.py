"""Sets of features, against the formula written out densely."""

import gzip

import numpy as np
import pytest
import xarray as xr
from clinic import clinic
from mixed_views import mixed
from scipy import stats
from toy import chunked, with_gaps

pytestmark = pytest.mark.filterwarnings("error")
DS = clinic()


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit()


@pytest.fixture(scope="module")
def sets(fit):
    order = np.argsort(fit.loadings["a"].sel(factor="joint_1").values)
    chosen = {"up": order[-8:], "down": order[:8], "mixed": order[2::5], "tiny": order[:2]}
    return {name: [f"a{j}" for j in members] + ["stranger"] for name, members in chosen.items()}


def dense_test(y, score, member, n):
    y, score = stats.zscore(y), stats.zscore(score)
    r = score @ y / len(y)
    z = np.arctanh(r)
    c = member / member.sum() - ~member / (~member).sum()
    inflation = max(1, np.var(stats.zscore(y - np.outer(score, r)) @ c) / (c @ c))
    t = c @ z / np.sqrt(c @ c * (z.var() + (inflation - 1) / n))
    return t, 2 * stats.t.sf(abs(t), n - 2)


def assert_dense(table, y, scores, sets, n):
    for name in table["feature_set"].values:
        member = np.isin(DS["a_id"], sets[name])
        for factor in table["factor"].values:
            cell = table.sel(feature_set=name, factor=factor)
            expected = dense_test(y, scores.sel(factor=factor).values, member, n)
            assert (cell["score"], cell["p_value"]) == pytest.approx(expected, rel=1e-6)


def test_it_follows_the_formula(fit, sets):
    table = fit.enrichment(DS, sets, "a")
    assert table["size"].to_series().to_dict() == {"up": 8, "down": 8, "mixed": 8}
    assert_dense(table, DS["a"].values, fit.factors, sets, 90)
    own = table.sel(factor="joint_1")
    np.testing.assert_allclose(own["p_adjusted"], stats.false_discovery_control(own["p_value"]))
    assert own["score"][0] > 3 and own["score"][1] < -3
    r = xr.corr(DS["a"], fit.factors.sel(factor="joint_1"), "sample").to_series()
    assert own["drivers"][1] == ", ".join(r[sets["down"][:-1]].nsmallest(5).index)
    assert table.attrs["n_matched"] == len({x for members in sets.values() for x in members}) - 1


def test_groups_count_as_samples_and_absent_samples_do_not(sets):
    ds = DS.copy(deep=True)
    ds["a"][:12] = np.nan
    fit = ds.sifa.fit(groups="family")
    table = fit.enrichment(ds, sets, "a", factors=["a_1", "joint_1"])
    assert_dense(table, DS["a"].values[12:], fit.factors[12:], sets, 26)


def test_counts_are_taken_at_one_depth(sets):
    ds = mixed(90, (40, 30), likelihood={"a": "counts"})
    fit = ds.sifa.fit(likelihood={"a": "counts"})
    y = np.log1p(ds["a"] / fit.size_factors["a"]).values
    assert_dense(fit.enrichment(ds, sets, "a"), y, fit.factors, sets, 90)


def test_any_scores_can_be_tested_by_label(fit, sets):
    scores = DS["truth"].rename(true_factor="factor").assign_coords(factor=["p", "q", "r"])
    table = fit.enrichment(DS, sets, "a", factors=scores[::-1])
    assert_dense(table, DS["a"].values, scores, sets, 90)
    assert fit.enrichment(DS, sets, "a", factors=scores[:, 0])["factor"].values.tolist() == ["p"]


def test_chunks_order_and_a_large_mean_change_nothing(sets):
    ds = with_gaps(DS, 0.1, 0.1)
    ds["a"] += 1e8
    fit = ds.sifa.fit()
    other = chunked(ds.isel(a_id=slice(None, None, -1), sample=slice(None, None, -1)), 25, 15)
    table = fit.enrichment(ds, sets, "a")
    xr.testing.assert_allclose(fit.enrichment(other, sets, "a"), table)
    assert table["p_adjusted"].sel(feature_set="up", factor="joint_1") < 0.01


@pytest.mark.parametrize("form", ["plain", "gzip", "windows"])
def test_a_gmt_file_of_symbols_gives_the_same(fit, sets, form, tmp_path):
    lines = [
        "\t".join([name, "", *(x.replace("a", "G") for x in members), ""])
        for name, members in sets.items()
    ]
    content = {
        "plain": "\n".join(lines).encode(),
        "gzip": gzip.compress("\n".join(lines).encode()),
        "windows": "\r\n".join([*lines, "", ""]).encode("utf-8-sig"),
    }
    (tmp_path / "sets.gmt").write_bytes(content[form])
    table = fit.enrichment(DS, tmp_path / "sets.gmt", "a", label="symbol")
    xr.testing.assert_allclose(table["score"], fit.enrichment(DS, sets, "a")["score"])
    assert table["drivers"].values[0, 0].startswith("G")


@pytest.mark.parametrize(
    ("pattern", "reason"),
    [
        ("G{}", "pass label='symbol'"),
        ("a{}.3", "version suffixes"),
        ("A{}", "differ in case"),
        ("ENSG{:011}", "the sets have Ensembl identifiers"),
        ("other{}", "this species"),
    ],
)
def test_it_says_why_names_do_not_match(fit, pattern, reason):
    names = [pattern.format(j) for j in range(40)]
    with pytest.raises(ValueError, match=f"0 of the 40 features.*{reason}"):
        fit.enrichment(DS, {"set": names}, "a")
    with pytest.warns(UserWarning, match=f"Only 3 of the 40 features.*{reason}"):
        fit.enrichment(DS, {"set": names, "known": ["a1", "a2", "a3"]}, "a")


def test_bad_sets_are_refused(fit, tmp_path):
    files = {"has no tab": b"one,two,three", "two different": b"s\t\ta\ns\t\tb"}
    files["cut short"] = gzip.compress(b"s\t\ta1\ta2" * 99)[:-9]
    for message, content in files.items():
        (tmp_path / "bad.gmt").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            fit.enrichment(DS, tmp_path / "bad.gmt", "a")
    with pytest.raises(TypeError, match="one text"):
        fit.enrichment(DS, {"s": "a1"}, "a")
