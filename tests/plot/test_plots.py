"""Pictures show the fit's own numbers, and draw whatever the labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from toy import RANKS, chunked, toy, with_gaps

import mvfa

pytest.importorskip("matplotlib").use("Agg")
pyplot = pytest.importorskip("matplotlib.pyplot")
DS = toy().assign_coords(
    block=("sample", ["$x^{", "_b"] * 30), day=("sample", pd.date_range("2020", periods=60))
)
PLOTS = ["variance", "covariate_effects", "factors", "loadings", "coefficients"]
PLOTS += ["partial_effect", "structure", "convergence"]
PLOTS += ["overview", "top_features", "heatmap"]


@pytest.fixture(scope="module")
def fit():
    return DS.sifa.fit(["x", "block"], ranks=RANKS)


def test_bars_are_the_shares_and_the_loadings(fit):
    ax = pyplot.subplots()[1]
    assert fit.plot.variance(ax=ax) is ax
    widths = [bar.get_width() for bar in ax.patches]
    np.testing.assert_allclose(widths, fit.variance_explained().values.T.ravel())
    widths = [bar.get_width() for bar in fit.plot.covariate_effects(adjusted=False).patches]
    np.testing.assert_allclose(widths, fit.covariate_effects()["share"].values.T.ravel())
    ax = fit.plot.loadings("a", "a_2", n=5)
    pairs = zip(ax.get_yticklabels(), ax.patches, strict=True)
    expected = fit.top_features("a_2", 5).set_index("feature")["loading"].to_dict()
    assert {label.get_text(): bar.get_width() for label, bar in pairs} == expected


def test_scatter_groups_and_curves(fit):
    ax = fit.plot.factors("b_1", "a_1", color="block")
    ax.figure.canvas.draw()
    expected = fit.factors.sel(factor=["b_1", "a_1"])[1::2]
    np.testing.assert_allclose(ax.collections[1].get_offsets(), expected)
    figure = fit.plot.factors(color="day").figure
    figure.canvas.draw()
    assert figure.axes[1].get_yticklabels()[1].get_text().startswith("2020-01")
    line = fit.plot.partial_effect("block", ["a_1"]).lines[0]
    np.testing.assert_allclose(line.get_ydata(), fit.partial_effect("block").sel(factor="a_1"))
    image = fit.plot.structure().axes[1].images[0].get_array()
    np.testing.assert_allclose(np.sort(image, None), np.sort(fit.reconstruct("joint")["b"], None))


def test_numeric_axes_get_curves_and_two_dimensions_get_maps():
    ds = DS.assign_coords(b_id=np.linspace(400, 800, 9))
    ds["a"] = ("sample", "lat", "lon"), ds["a"].values.reshape(60, 3, 4)
    fit = ds.sifa.fit(ranks=RANKS)
    np.testing.assert_allclose(fit.plot.loadings("b").lines[1].get_xdata(), ds["b_id"])
    mesh = fit.plot.loadings("a").collections[0].get_array()
    np.testing.assert_allclose(mesh, fit.loadings["a"].sel(factor="joint_1"))


@pytest.mark.parametrize("ranks", [{"b": 1}, {"joint": 1, ("a", "c"): 1, "b": 1}], ids=str)
def test_every_picture_draws_for_awkward_fits(ranks):
    ds = with_gaps(toy(sizes=(90, 9, 10), ranks=ranks), 0.2).drop_vars(["sample", "b_id"])
    ds["a"].values[:, 0] = np.nan
    index = pd.MultiIndex.from_product([range(6), range(10)], names=["site", "visit"])
    ds = ds.assign_coords(xr.Coordinates.from_pandas_multiindex(index, "sample"))
    fit = chunked(ds, 30, 50).sifa.fit("x", ranks=ranks, covariate_model="lasso", n_starts=1)
    for name in PLOTS:
        figure = getattr(fit.plot, name)().figure
        figure.draw_without_rendering()
        assert figure.axes[0].has_data(), name


def test_refusals(fit):
    with pytest.raises(ValueError, match="no factors"):
        DS.sifa.fit(ranks={}).plot.factors()
    with pytest.raises(ValueError, match="no covariates"):
        DS.sifa.fit(ranks=RANKS).plot.coefficients()
    with pytest.raises(ValueError, match="'joint_1', 'b_1'"):
        fit.plot.loadings("b", "a_1")
    with pytest.raises(ValueError, match="'day'"):
        fit.plot.factors(color="age")


def test_rank_selection_pictures():
    found = DS.sifa.select_ranks("x", method="lcv", candidates=[(1, 1, 1), RANKS], n_folds=3)
    means = found.scores.mean("fold").values
    np.testing.assert_allclose(found.plot.scores().lines[1].get_xdata(), means - means.min())
    np.testing.assert_allclose(found.plot.scree().lines[0].get_ydata(), found.spectrum["share"][0])
    assert DS.sifa.select_ranks(method="variance").plot.scree().lines[-1].get_ydata()[
        -1
    ] == pytest.approx(1)


def test_the_notebook_view_escapes_the_users_text():
    fit = DS.rename(a="<script>", x="<img>").sifa.fit("<img>", ranks=(1, 2, 1))
    page = fit._repr_html_()
    assert isinstance(fit, mvfa.SIFAResult)
    assert "&lt;script&gt;_1" in page
    assert "<script" not in page
    assert "<img" not in page
