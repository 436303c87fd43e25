"""Each axis shows the number that it claims to."""

import numpy as np
import pytest
import xarray as xr
from clinic import clinic
from mixed_views import LINKED, mixed

import mvfa

pytest.importorskip("matplotlib.pyplot")
colors = pytest.importorskip("matplotlib.colors")
DS = clinic()


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit()


@pytest.fixture(scope="module")
def linked():
    ds = mixed(150, likelihood=LINKED)
    return ds, ds.sifa.fit(["x", "site"], likelihood=LINKED)


def rows_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("view", LINKED)
def test_top_features_are_drawn_on_the_scale_of_the_link(linked, view):
    fit = linked[1]
    ax = fit.plot.top_features("joint_1", view).axes[0]
    drawn = ax.collections[-1].get_offsets()[:, 0]
    loadings = fit.loadings[view].sel(factor="joint_1").to_series()[rows_of(ax)]
    deviation = fit.factors.sel(factor="joint_1").std().item()
    # The factor's own deviation is a little above that of its posterior means.
    np.testing.assert_allclose(drawn, loadings * deviation, rtol=0.05)
    assert np.all(np.diff(np.abs(drawn)) <= 0)
    assert set(rows_of(ax)) == set(fit.top_features("joint_1", views=view)["feature"])


def test_loadings_and_labels_follow_top_features():
    ds = DS.assign(a=DS["a"] * np.geomspace(1, 1000, 40))
    fit = ds.sifa.fit()
    table = fit.top_features("joint_1", 5, views="a", label="symbol", uncertainty=True)
    assert list(table)[-2:] == ["false_sign_rate", "symbol"]
    assert table["symbol"].tolist() == [name.replace("a", "G") for name in table["feature"]]
    assert set(rows_of(fit.plot.loadings("a", "joint_1", n=5, label="symbol"))) == {
        *table["symbol"]
    }
    other = fit.top_features("joint_1", views=["b"], label="symbol")
    assert other["symbol"].equals(other["feature"])
    for options, words in [({"label": "gene"}, "'symbol'"), ({"views": "b"}, "only in the views")]:
        with pytest.raises(ValueError, match=words):
            fit.top_features("a_1", **options)


def test_a_binary_value_has_one_shade(linked):
    ds, fit = linked
    figure = fit.plot.heatmap("joint_1", "b", data=ds)
    assert np.unique(figure.axes[1].images[0].get_array()).tolist() == [0, 1]


def test_the_overview_takes_factors_and_gives_a_colour_one_meaning(linked):
    figure = linked[1].plot.overview(factors=["b_1", "joint_1"], color="site")
    assert rows_of(figure.axes[0]) == ["b_1", "joint_1", "1 other factor"]
    meanings = {}
    for legend in filter(None, (ax.get_legend() for ax in figure.axes)):
        for handle, words in zip(legend.legend_handles, legend.texts, strict=True):
            colour = colors.to_hex(np.ravel(handle.get_facecolor()))
            meanings.setdefault(colour, set()).add(words.get_text())
    assert [x for x in meanings.values() if len(x) > 1] == [{"noise", "unexplained"}]


def test_convergence_ends_before_the_last_step(fit):
    drawn = fit.plot.convergence().lines[0].get_ydata()
    np.testing.assert_allclose(drawn, (fit.history[-1] - fit.history)[:-1])


def test_no_filled_dot_of_the_scree_lies_below_the_noise():
    selection = mvfa.datasets.load_nutrimouse().sifa.select_ranks()
    lines = selection.plot.scree().lines
    n_filled = 0
    for filled, noise in zip(lines[1::3], lines[2::3], strict=True):
        assert np.all(filled.get_ydata() > noise.get_ydata()[0])
        n_filled += len(filled.get_ydata())
    assert 0 < n_filled < sum(selection.signal_ranks.values())


def test_kaplan_meier_curves_are_products_over_the_events(fit):
    line = fit.plot.survival("joint_1", "months", "died").lines[0]
    score = fit.factors.sel(factor="joint_1")
    low = DS.isel(sample=(score < score.median()).values)
    times = np.unique(low["months"])
    hazards = [low["died"][low["months"] == t].sum() / (low["months"] >= t).sum() for t in times]
    np.testing.assert_allclose(line.get_xdata(), [0, *times])
    np.testing.assert_allclose(line.get_ydata(), [1, *np.cumprod(1 - np.array(hazards))])


def test_the_heat_maps_and_the_dots_hold_the_tables(fit):
    drawn = fit.plot.correlations().images[0].get_array()
    np.testing.assert_allclose(drawn, np.corrcoef(fit.factors.sel(factor=fit.leading).T))
    table = fit.associate(DS, ["age", "sex"])
    ax = fit.plot.associations(table)
    np.testing.assert_allclose(ax.images[0].get_array(), -np.log10(table["p_adjusted"]))
    assert len(ax.texts) == (table["p_adjusted"] <= 0.05).sum()
    top = fit.top_features("joint_1", 40, views="a").nlargest(8, "loading")["feature"]
    sets = fit.enrichment(DS, {"top": top, "other": ["a1", "a2", "a3"]}, "a", factors="joint_1")
    ax = fit.plot.enrichment(sets)
    expected = sets["score"].sel(feature_set=rows_of(ax))
    np.testing.assert_allclose(ax.collections[0].get_array(), expected.values.ravel())
    with pytest.raises(TypeError, match=r"fit\.enrichment"):
        fit.plot.enrichment(xr.Dataset())
