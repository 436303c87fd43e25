"""Which factors lead, and that every display follows them."""

import dataclasses
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from places import ROOT
from sklearn.linear_model import Ridge
from toy import RANKS, toy

import mvfa
from mvfa.cli import main
from mvfa.results.effects import covariate_shares

ARCHIVES = ROOT / "io"
FITS = ["linear", "lasso", "spline", "regressor", "unsupervised", "rank_zero"]
FROZEN = [f"v{version}/{name}.nc" for version in (1, 2) for name in FITS]
FROZEN += ["v2/bayes_linear.nc", "v2/bayes_counts_binary.nc", "v2/bayes_groups_unknown.nc"]
SHARES = {
    "joint_1": (0.004, 0.004),  # Together they pass 0.5%, but neither view does.
    "joint_2": (0.001, 0.005),
    "joint_3": (0.06, 0.07),
    "a_1": (0.019, 0),
    "a_2": (0.24, 0),
    "b_1": (0, 0.1),
    "b_2": (0, 0.02),
}
LEADING = ["a_2", "joint_3", "b_1", "b_2", "joint_2"]


def with_shares(fit, shares, ranks="auto"):
    """The fit as if its factors had these shares of the views, and came from these ranks."""
    options = {**fit.options, "ranks": ranks}
    values = np.array([shares[name] for name in fit.factors["factor"].values]).T
    training = dataclasses.replace(fit._training, factor_shares=values, options=options)
    return dataclasses.replace(fit, _training=training)


@pytest.fixture(scope="module")
def fit():
    """No covariate drives these factors, so their shares alone decide."""
    ranks = {"joint": 3, "a": 2, "b": 2}
    ds = toy(200, (20, 20), ranks).assign_coords(z=("sample", np.tile([0.0, 1.0], 100)))
    return with_shares(ds.sifa.fit("z", ranks=ranks, n_starts=1), SHARES)


@pytest.fixture
def pyplot():
    pytest.importorskip("matplotlib").use("Agg")
    module = pytest.importorskip("matplotlib.pyplot")
    yield module
    module.close("all")


def listed(text, fit):
    """The factors that a display names, in its order."""
    names = set(fit.factors["factor"].values)
    return [word for word in re.findall(r"[\w+]+", text) if word in names]


def labels(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def words_of(figure):
    from matplotlib.text import Text

    return " ".join(text.get_text() for text in figure.findobj(Text))


def by_definition(fit, adjusted=True):
    """`leading` from the public arrays."""
    shares = fit.variance_explained(by="factor").to_pandas()
    driven = pd.Series(np.nan, shares.columns)
    if adjusted:
        table = fit.covariate_effects(by="factor")["adjusted_share"]
        driven = 1 - table.sel(term="unexplained").to_pandas()
    names = []
    for name, column in shares.items():
        shared = sum(name in x["factor"] for x in fit.loadings.values()) > 1
        if column.max() >= 0.02 or driven[name] >= 0.25 or (shared and column.max() >= 0.005):
            names.append(name)
    return sorted(names, key=lambda name: -shares[name].sum())


def test_shares_choose_and_order_the_leading_factors(fit):
    assert fit.leading == LEADING
    assert {type(name) for name in fit.leading} == {str}
    assert fit.factors.sel(factor=fit.leading)["factor"].values.tolist() == LEADING
    fit.leading.clear()
    assert fit.leading == LEADING


@pytest.mark.filterwarnings("ignore:.*clearly differ in their noise")
@pytest.mark.parametrize("options", [{"estimation": "ml"}, {"estimation": "bayes"}], ids=str)
def test_a_small_factor_leads_if_the_covariates_drive_it(options):
    generator = np.random.default_rng(0)
    x = generator.standard_normal(600)
    scores = generator.standard_normal((600, 3))
    scores[:, 1] = 0.8 * x + 0.6 * scores[:, 1]
    axes = np.linalg.qr(generator.standard_normal((200, 3)))[0]
    values = (scores * [20, 2.8, 2.0]) @ axes.T + generator.standard_normal((600, 200))
    ds = xr.Dataset({"a": (("sample", "gene"), values)}, {"x": ("sample", x)})
    fit = ds.sifa.fit("x", ranks=3, **options)
    correlations = np.abs(np.corrcoef(scores.T, fit.factors.T)[:3, 3:])
    large, driven, _ = fit.factors["factor"].values[correlations.argmax(axis=1)]
    shares = fit.variance_explained(by="factor").sel(view="a")
    # Both small factors are above the level for shared ones, which one view does not have.
    assert ((shares > 0.005) & (shares < 0.02)).sum() == 2
    assert fit.leading == [large, driven] == by_definition(fit)


def test_a_regressor_has_no_adjusted_share_to_lead_by():
    ds = toy()
    shares = {"joint_1": (0.1, 0.1), "a_1": (0.01, 0), "a_2": (0.01, 0), "b_1": (0, 0.01)}
    linear = with_shares(ds.sifa.fit("x", ranks=RANKS, n_starts=1), shares)
    ridge = ds.sifa.fit("x", ranks=RANKS, n_starts=1, covariate_model=Ridge())
    assert len(linear.leading) > 1
    assert with_shares(ridge, shares).leading == ["joint_1"]


@pytest.mark.parametrize("name", FROZEN)
def test_frozen_archives_have_leading_factors_and_export_them(name, tmp_path):
    fit = mvfa.open_result(ARCHIVES / name)
    adjusted = name.startswith("v2") and "regressor" not in name
    assert fit.leading == by_definition(fit, adjusted)
    assert listed(fit.summary(), fit)[: len(fit.leading)] == fit.leading
    assert fit.factors.sel(factor=fit.leading).sizes["factor"] == len(fit.leading)
    assert main(["export", str(ARCHIVES / name), str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "leading.csv")["factor"].tolist() == fit.leading


@pytest.mark.parametrize("name", ["v1/linear.nc", "v2/regressor.nc"])
def test_an_archive_without_effects_by_factor_has_an_overview(name, pyplot):
    fit = mvfa.open_result(ARCHIVES / name)
    assert labels(fit.plot.overview().axes[0].yaxis)[: len(fit.leading)] == fit.leading


def test_the_summary_and_the_notebook_list_the_leading_and_count_the_rest(fit):
    assert listed(fit.summary(), fit) == listed(fit._repr_html_(), fit) == LEADING
    title, _, *rows = fit.summary().split("\n\n")[-1].splitlines()
    assert title.startswith("Factors not listed (2)")
    assert [row.split() for row in rows] == [["a", "2", "2.3%"], ["b", "1", "0.4%"]]


def test_the_plots_follow_the_leading_factors(fit, pyplot):
    assert labels(fit.plot.variance("factor").yaxis) == [*LEADING, "2 other factors"]
    assert labels(fit.plot.covariate_effects("factor").yaxis) == LEADING
    assert labels(fit.plot.coefficients().xaxis) == LEADING
    assert [line.get_label() for line in fit.plot.partial_effect().lines] == LEADING
    assert [ax.get_title() for ax in fit.plot.factors_by_group("z").axes] == LEADING
    ax = fit.plot.factors()
    assert [ax.get_xlabel(), ax.get_ylabel()] == LEADING[:2]
    assert fit.plot.loadings().get_title() == "a: a_2"
    assert fit.plot.loadings("b").get_title() == "b: joint_3"
    assert fit.plot.top_features().get_suptitle().endswith("a_2")
    assert "a_2" in fit.plot.heatmap().axes[0].get_title()
    figure = fit.plot.overview()
    assert labels(figure.axes[0].yaxis) == [*LEADING, "2 other factors"]
    assert figure.get_suptitle().endswith("5 of them leading")
    assert "The features that carry a_2" in words_of(figure)


def test_a_few_factors_that_were_asked_for_are_all_shown(fit, pyplot):
    asked = with_shares(fit, SHARES, ranks=fit.ranks)
    everything = [*LEADING, "a_1", "joint_1"]
    assert asked.leading == LEADING
    assert listed(asked.summary(), fit) == listed(asked._repr_html_(), fit) == everything
    assert listed(asked.summary().partition("Other factors")[2], fit) == ["a_1", "joint_1"]
    assert labels(asked.plot.variance("factor").yaxis) == everything


def test_the_largest_factors_stand_in_where_none_leads(fit, pyplot):
    faint = with_shares(fit, {name: np.divide(x, 100) for name, x in SHARES.items()})
    by_size = ["a_2", "joint_3", "b_1", "b_2", "a_1", "joint_1", "joint_2"]
    assert faint.leading == []
    assert listed(faint.summary().partition("No factor leads")[2], fit) == by_size
    figure = faint.plot.overview()
    assert labels(figure.axes[0].yaxis) == by_size
    assert figure.get_suptitle().endswith("none of them leading")


def test_a_display_finds_the_adjusted_shares_once(fit, pyplot, monkeypatch):
    calls = []
    original = covariate_shares.adjusted_blocks
    monkeypatch.setattr(
        covariate_shares, "adjusted_blocks", lambda *x: calls.append(1) or original(*x)
    )
    displays = [
        lambda fit: [fit.leading, fit.leading],
        lambda fit: fit.summary(),
        lambda fit: fit._repr_html_(),
        lambda fit: fit.plot.overview(),
        lambda fit: fit.plot.covariate_effects("factor"),
    ]
    for count, display in enumerate(displays, 1):
        display(dataclasses.replace(fit))
        assert len(calls) == count


def test_the_export_adds_the_leading_factors_and_keeps_the_others(tmp_path):
    fit = toy().rename(a="=a").sifa.fit(ranks=(1, 2, 1), n_starts=1)
    fit.to_netcdf(tmp_path / "fit.nc")
    assert main(["export", str(tmp_path / "fit.nc"), str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "leading.csv", index_col="factor")
    assert table.index.tolist() == [name.replace("=", "'=") for name in by_definition(fit)]
    assert table.loc["'=a_1", "block"] == "'=a"
    shares = pd.read_csv(tmp_path / "variance_by_factor.csv", index_col=0)
    assert shares.columns.tolist() == ["joint_1", "'=a_1", "'=a_2", "b_1"]
    np.testing.assert_allclose(table["summed_share"], shares.sum()[table.index])


def test_agreement_is_shown_for_shared_factors_alone():
    fit = toy(sizes=(12, 9, 4)).sifa.fit(ranks=RANKS, n_starts=1)
    agreement = fit.agreement.sel(factor="joint_1")
    span = f"{agreement.min():.2f}-{agreement.max():.2f}"
    last_cells = {line.split()[0]: line.split()[-1] for line in fit.summary().splitlines() if line}
    assert last_cells["std"] == "agreement"
    assert last_cells["joint_1"] == span
    assert last_cells["a_1"].endswith("%")
    assert f">{span}<" in fit._repr_html_()


@pytest.mark.parametrize("n_views", [7, 16])
def test_many_views_with_long_names_fit_the_page_and_lose_nothing(n_views):
    generator = np.random.default_rng(0)
    names = [f"plasma_proteins_panel_{k}" for k in range(n_views)]
    signal = generator.standard_normal((60, 1))
    views = {name: signal + generator.standard_normal((60, 6)) for name in names}
    ds = xr.Dataset({name: (("sample", f"{name}_id"), y) for name, y in views.items()})
    ds = ds.assign_coords(x=("sample", generator.standard_normal(60)))
    fit = ds.sifa.fit("x", ranks={"joint": 1, tuple(names[:3]): 1, names[-1]: 1}, n_starts=1)
    text = fit.summary()
    assert max(map(len, text.splitlines())) <= 100
    assert set(listed(text, fit)) == set(fit.factors["factor"].values)
    assert all(f"#{k + 1}={name}" in text for k, name in enumerate(names))
    rows = [line for line in text.splitlines() if line.split()[:1] == ["joint_1"]]
    shares = fit.variance_explained(by="factor").sel(factor="joint_1").values
    assert re.findall(r"\S+%", " ".join(rows))[:-1] == [f"{share:.1%}" for share in shares]


def test_with_one_view_only_names_say_joint(pyplot):
    ds = toy()[["a"]].assign_coords(x=toy()["x"])
    fit = ds.sifa.fit("x")
    plots = ["overview", "variance", "covariate_effects", "structure"]
    figures = [getattr(fit.plot, name)().figure for name in plots]
    figures.append(fit.rank_selection.plot.scores().figure)
    for text in [fit.summary(), fit._repr_html_(), *map(words_of, figures)]:
        assert not re.search(r"joint(?!_\d)|individual|agreement", text)
    assert fit.leading[0] == "joint_1"
    assert list(fit.ranks) == ["joint"]
    explained = fit.variance_explained().sel(view="a", source="joint")
    assert f"{explained:.1%}" in fit.summary().partition("Variance of each view")[2].split()
