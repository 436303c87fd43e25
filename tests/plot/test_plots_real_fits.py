"""The pictures for fits like those of real data: many factors, counts, gaps and long labels."""

import dataclasses
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from toy import RANKS, chunked, toy, with_gaps

from mvfa.plot.labels import WIDTH, texts

pytest.importorskip("matplotlib").use("Agg")
pytest.importorskip("matplotlib.pyplot")
DS = with_gaps(toy(), 0.2, 0.05).assign_coords(kind=("sample", ["c10", "c2", "c1"] * 20))


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit(["x", "kind"], ranks=RANKS, n_starts=1)


@pytest.fixture(scope="module")
def mixed():
    """A Bayesian fit of a Gaussian view in unequal units, counts and a binary view."""
    ds, generator = toy(80, (12, 15, 8), {"joint": 1}), np.random.default_rng(0)
    signal = (ds - ds.mean("sample")) / ds.std("sample")
    ds["a"] = ds["a"] * np.geomspace(1, 100, 12)
    depth = generator.lognormal(0, 0.5, (80, 1))
    ds["b"].values = generator.poisson(depth * np.exp(2 + 0.5 * signal["b"].values))
    ds["c"].values = 1.0 * (signal["c"].values + generator.normal(size=(80, 8)) > 0)
    return ds, ds.sifa.fit("x", ranks=(1, 0, 0, 0), likelihood={"b": "counts", "c": "binary"})


def labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_small_individual_factors_are_counted_and_not_drawn():
    ds = toy(sizes=(30, 9))
    fit = ds.sifa.fit("x", ranks=(1, 14, 1), n_starts=1, tol=1e-2)
    shares = fit.variance_explained(by="factor").to_pandas()
    kept = fit.leading
    rest = f"{16 - len(kept)} other factors"
    assert len(kept) < 6
    ax = fit.plot.variance("factor")
    assert labels(ax.yaxis) == [*kept, rest]
    cells = {text.get_position(): text.get_text() for text in ax.texts}
    assert cells[1, kept.index("joint_1")] == f"{100 * shares.loc['b', 'joint_1']:.1f}"
    assert cells[0, len(kept)] == f"{100 * shares.drop(columns=kept).loc['a'].sum():.1f}"
    assert (1, kept.index("a_1")) not in cells
    ax = fit.plot.coefficients()
    assert (labels(ax.xaxis), ax.get_title("right")) == (kept, f"{rest} not shown")
    assert labels(fit.plot.covariate_effects("factor").yaxis) == kept
    assert labels(fit.plot.variance("factor", factors="a_14").yaxis)[0] == "a_14"


def test_a_feature_colours_by_its_measured_or_its_fitted_values(fit):
    shuffled = chunked(DS.isel(sample=slice(50, None, -1), b_id=slice(None, None, -1)), 20, 4)
    ax = fit.plot.factors(color="b3", data=shuffled)
    expected = DS["b"].sel(b_id="b3").where(np.arange(60) <= 50)
    np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected)
    assert len(ax.collections[1].get_offsets()) == expected.isnull().sum()
    assert ax.figure.axes[1].get_ylabel() == "b3\n(b)"
    ax = fit.plot.factors(color=("b", "b3"))
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.reconstruct()["b"][:, 3])
    assert ax.figure.axes[1].get_ylabel().startswith("fitted b3")
    later = DS.assign(age=("sample", np.arange(60.0))).isel(sample=slice(None, None, -1))
    for ax in (fit.plot.factors(color="age", data=later), fit.plot.factors(color=later["age"])):
        np.testing.assert_array_equal(ax.collections[0].get_array(), np.arange(60))


def test_a_point_of_a_grid_is_a_feature():
    ds = toy().assign_coords(lat=np.float32([0.1, 0.2, 0.3]), lon=[5, 6, 7, 8])
    ds["a"] = ("sample", "lat", "lon"), ds["a"].values.reshape(60, 3, 4)
    fit = ds.sifa.fit(ranks=RANKS, n_starts=1)
    ax = fit.plot.factors(color=("a", (0.2, 8)), data=ds.transpose("lon", ...).chunk(lat=1))
    np.testing.assert_allclose(ax.collections[0].get_array(), ds["a"][:, 1, 3])


def test_colours_that_cannot_be_drawn_are_refused(fit):
    with pytest.raises(ValueError, match="none of the fitted samples"):
        fit.plot.factors(color="a1", data=DS.assign_coords(sample=np.arange(60)))
    with pytest.raises(ValueError, match="no view 'a'"):
        fit.plot.heatmap("joint_1", data=DS[["b"]])
    with pytest.raises(ValueError, match="60 levels"):
        fit.plot.factors_by_group("sample")
    twins = DS.assign_coords(b_id=DS["a_id"].values[:9]).sifa.fit(ranks=(1, 0, 0), n_starts=1)
    with pytest.raises(ValueError, match=r"color=\('a', 'a1'\)"):
        twins.plot.factors(color="a1")


def test_the_heatmap_shows_the_data_in_the_order_of_the_factor(fit):
    figure = fit.plot.heatmap("a_1", data=DS, n=4, color="kind")
    ax, order = figure.axes[2], np.argsort(fit.factors.sel(factor="a_1").values)
    assert {*labels(ax.yaxis)} == {*fit.top_features("a_1", 4)["feature"]}
    values = DS["a"].sel(a_id=labels(ax.yaxis))[order]
    expected = (values - values.mean("sample")) / values.std("sample")
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), expected.T)
    key = figure.legends[0]
    colours = {
        t.get_text(): p.get_facecolor() for t, p in zip(key.texts, key.get_patches(), strict=True)
    }
    strip = figure.axes[1].images[0].get_array()[0]
    np.testing.assert_allclose(strip, [colours[kind] for kind in DS["kind"].values[order]])
    assert "measured" in figure.axes[0].get_title()
    assert "fitted" in fit.plot.heatmap().axes[0].get_title()


def test_boxes_span_the_quartiles_of_each_group(fit):
    ax = fit.plot.factors_by_group("kind", "b_1").axes[0]
    assert labels(ax.yaxis) == ["c1 (20)", "c2 (20)", "c10 (20)"]
    for box, start in zip(ax.patches, [2, 1, 0], strict=True):
        expected = fit.factors.sel(factor="b_1")[start::3].quantile([0.25, 0.75])
        np.testing.assert_allclose([box.get_x(), box.get_x() + box.get_width()], expected)


def test_coverage_counts_the_samples_of_each_view(fit):
    ax = fit.plot.coverage(chunked(DS, 20, 5))
    seen = {name: DS[name].notnull().mean(f"{name}_id") for name in "ab"}
    assert labels(ax.yaxis) == [f"{name} ({int((x > 0).sum())})" for name, x in seen.items()]
    image = ax.images[0].get_array().filled(0)
    np.testing.assert_allclose(np.sort(image), np.sort(list(seen.values())))
    complete = int(((seen["a"] > 0) & (seen["b"] > 0)).sum())
    assert image[:, :complete].all()
    assert ax.get_title("right").startswith(f"{complete} of 60")
    assert labels(fit.plot.coverage(DS[["a"]]).yaxis)[1] == "b (0)"


def test_top_features_carry_their_uncertainty():
    ds = toy()
    ds["a"].values[:, :4] = np.random.default_rng(0).normal(0, 0.5, (60, 4))
    fit = ds.sifa.fit(ranks=RANKS, n_starts=1)
    loadings = fit.loadings["a"]
    ends = xr.Dataset({"estimate": loadings, "lower": loadings - 0.1, "upper": loadings + 0.2})
    intervals = SimpleNamespace(loadings={"a": ends}, level=0.9)
    ax = fit.plot.top_features("a_2", n=12, intervals=intervals).axes[0]
    table = fit.top_features("a_2", 12, uncertainty=True)
    assert labels(ax.yaxis) == table["feature"].tolist()
    bars, dots = np.array(ax.collections[1].get_segments())[..., 0], ax.collections[2]
    np.testing.assert_allclose(bars, np.add.outer(table["loading"].values, [-0.1, 0.2]))
    hollow = (dots.get_facecolors() == 1).all(axis=1)
    assert hollow.any()
    np.testing.assert_array_equal(hollow, table["false_sign_rate"] >= 0.05)
    intervals.loadings["a"] = -ends
    with pytest.raises(ValueError, match="not those of this fit"):
        fit.plot.top_features("a_2", intervals=intervals)


def test_stars_mark_the_shares_that_a_test_supports(fit):
    coords = {"term": ["kind", "x"], "block": ["b", "a", "joint"]}
    test = SimpleNamespace(p_adjusted=xr.DataArray([[1, np.nan, 0.05], [0.01, 0.2, 0.3]], coords))
    ax = fit.plot.covariate_effects(test=test)
    (star,) = [text for text in ax.texts if "*" in text.get_text()]
    share = fit.covariate_effects()["adjusted_share"].sel(block="b", term="x").item()
    assert (star.get_position(), star.get_text()) == ((share / 2, 2), f"{share:.0%}*")
    assert labels(ax.yaxis) == ["joint (kind*)", "a", "b"]
    test.by_factor = {"p_adjusted": test.p_adjusted.rename(block="factor")}
    test.by_factor["p_adjusted"]["factor"] = ["a_2", "a_1", "joint_1"]
    ax = fit.plot.covariate_effects("factor", test=test)
    starred = [text.get_position()[1] for text in ax.texts if "*" in text.get_text()]
    assert [labels(ax.yaxis)[row] for row in starred] == ["a_2"]
    test.p_adjusted = test.p_adjusted.assign_coords(block=["b", "a", "a+b"])
    with pytest.raises(ValueError, match="ranks=fit"):
        fit.plot.covariate_effects(test=test)


def test_counts_and_binary_views_are_drawn_in_their_own_terms(mixed):
    ds, fit = mixed
    assert labels(fit.plot.variance().yaxis) == ["a", "b\u2020", "c\u2020"]
    assert "deviance" in fit.plot.variance("factor").get_xlabel()
    assert fit.plot.convergence().get_ylabel() == "bound still to gain"
    widths = [bar.get_width() for bar in fit.plot.covariate_effects().patches]
    assert min(widths) >= 0
    assert sum(widths) == pytest.approx(1)
    colours = fit.plot.factors(color="b2", data=ds).collections[0].get_array()
    np.testing.assert_allclose(colours, np.log1p(ds["b"][:, 2] / fit.size_factors["b"]))
    fitted = fit.plot.factors(color="c2").collections[0].get_array()
    np.testing.assert_allclose(fitted, fit.reconstruct()["c"][:, 2])
    ax = fit.plot.top_features(views="a").axes[0]
    # With one factor, a standardised loading is the feature's correlation with it.
    expected = xr.corr(ds["a"].sel(a_id=labels(ax.yaxis)), fit.factors[:, 0], "sample")
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 0], expected, atol=0.06)


def test_a_version_1_fit_is_drawn_without_false_sign_rates(fit):
    views = {n: dataclasses.replace(v, false_sign_rate=None) for n, v in fit._model.views.items()}
    old = dataclasses.replace(fit, _model=dataclasses.replace(fit._model, views=views))
    assert fit.plot.top_features().axes[0].child_axes
    assert not old.plot.top_features().axes[0].child_axes


@pytest.mark.filterwarnings("error:constrained_layout")
def test_long_labels_stay_inside_the_overview_and_clear_of_each_other():
    ds = toy().assign_coords(kind=("sample", [f"{'w' * 50}{i % 20}{'n' * 50}" for i in range(60)]))
    ds = ds.assign_coords(a_id=[f"{'gene' * 12}{j}{'name' * 12}" for j in range(12)])
    fit = ds.rename(a="assay " * 12).sifa.fit("x", ranks=(1, 2, 1), n_starts=1)
    figure = fit.plot.overview(color="kind")
    figure.draw_without_rendering()
    boxes = [ax.get_tightbbox() for ax in figure.axes]
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    assert min(ax.bbox.width for ax in figure.axes) > figure.dpi


def test_shortened_labels_can_be_told_apart():
    lineage = "d__Bacteria;p__Firmicutes;c__Clostridia;o__Lachnospirales;f__Lachnospiraceae;g__"
    assert texts([lineage + "Blautia"]) == ["\u2026f__Lachnospiraceae;g__Blautia"]
    alike = [f"{'x' * 40}{i}{'y' * 40}{j}{'z' * 40}" for i in range(3) for j in range(3)]
    assert len({*texts(alike)}) == 9
    assert max(map(len, texts(alike))) <= WIDTH
