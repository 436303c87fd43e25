"""The numbers of a fit, against dense oracles, closed forms and reference likelihoods."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import assert_matches_oracle, joined, stacked, textbook_em
from sklearn.exceptions import ConvergenceWarning
from toy import RANKS, assert_same_fit, toy

import mvfa
from mvfa.core.ml import estimate, race

CONDITIONS = pytest.mark.parametrize("conditions", ["general", "orthogonal"])


@CONDITIONS
@pytest.mark.parametrize("covariates", ["x", None])
@pytest.mark.parametrize(
    ("sizes", "ranks"),
    [
        ((12, 9), RANKS),
        ((90, 9), RANKS),
        ((12, 9), {"joint": 2}),
        ((12, 9), {"a": 2}),
        ((12, 9), {}),
        ((12,), {"joint": 3}),
        ((12, 9, 10), {"joint": 1, ("a", "c"): 1, "b": 2, "c": 1}),
    ],
)
def test_fit_matches_the_dense_oracle_and_is_identified(conditions, covariates, sizes, ranks):
    ds = toy(sizes=sizes, ranks=ranks)
    fit = ds.sifa.fit(covariates, ranks=ranks, conditions=conditions)
    assert fit.converged
    assert_matches_oracle(fit, ds)
    assert np.diff(fit.history).min(initial=0) > -1e-9
    np.testing.assert_allclose(fit.score(ds), fit.log_likelihood, rtol=1e-12)
    xr.testing.assert_allclose(fit.transform(ds), fit.factors, atol=1e-9)

    loadings, blocks = stacked(fit)[0], fit.factors["block"].values
    for block in set(blocks):
        own = loadings[:, blocks == block]
        np.testing.assert_allclose(own.T @ own, np.eye(own.shape[1]), atol=1e-12)
        np.testing.assert_array_equal(own.max(axis=0), np.abs(own).max(axis=0))
        assert (np.diff(fit.factor_variance.values[blocks == block]) <= 0).all()
    for own in fit.loadings.values() if conditions == "orthogonal" else ():
        shared = [len(sizes) if b == "joint" else b.count("+") + 1 for b in own["block"].values]
        np.testing.assert_allclose(
            own.values.T @ own.values, np.diag(1 / np.array(shared)), atol=1e-12
        )


@CONDITIONS
def test_fit_reaches_the_limit_of_the_textbook_em(conditions):
    ds = mvfa.datasets.simulate(3, n_samples=100, n_features=(30, 20), n_covariates=3)
    views = [view.values for view in ds.data_vars.values()]
    steps = textbook_em(views, ds["x"].values, (2, 3, 3), conditions == "orthogonal")
    slow = list(itertools.islice(steps, 3000))[-1]
    fit = ds.sifa.fit("x", ranks=(2, 3, 3), conditions=conditions)
    assert slow - 1e-6 <= fit.log_likelihood <= slow + 0.1
    assert fit.n_iter < 150


@pytest.mark.parametrize("p", [12, 90])
def test_one_view_without_covariates_is_probabilistic_pca(p):
    ds = toy(sizes=(p,), ranks={"joint": 3})
    fit = ds.sifa.fit(ranks={"joint": 3})
    values, vectors = np.linalg.eigh(np.cov(ds["a"].values.T, bias=True))
    top, noise = values[:-4:-1], values[:-3].mean()
    expected = -30 * (p * np.log(2 * np.pi) + np.log(top).sum() + (p - 3) * np.log(noise) + p)
    np.testing.assert_allclose(fit.log_likelihood, expected, rtol=1e-12)
    np.testing.assert_allclose(fit.noise_variance, noise, rtol=1e-9)
    np.testing.assert_allclose(fit.factor_variance, top - noise, rtol=1e-9)
    np.testing.assert_allclose(abs(fit.loadings["a"]), abs(vectors[:, :-4:-1]), atol=1e-9)


def test_shrinkage_of_one_view_is_that_of_gavish_and_donoho():
    ds = toy(sizes=(300,), ranks={"joint": 2})
    fit = ds.sifa.fit(ranks={"joint": 2})
    (n, p), noise = ds["a"].shape, float(fit.noise_variance[0]) * 60 / (60 - 3)
    seen = np.linalg.svd(ds["a"] - ds["a"].mean("sample"), compute_uv=False)[:2] / np.sqrt(
        p * noise
    )
    optimal = np.sqrt((seen**2 - n / p - 1) ** 2 - 4 * n / p) / seen * np.sqrt(p * noise)
    shrunk = np.linalg.svd(fit.reconstruct("joint")["a"], compute_uv=False)[:2]
    np.testing.assert_allclose(shrunk, optimal, rtol=1e-8)


def test_shrinkage_helps_when_features_far_outnumber_samples():
    ds, truth = mvfa.datasets.simulate(3, n_samples=150, n_features=(3000, 3000), return_truth=True)
    fit = ds.sifa.fit("x", ranks=(2, 3, 3))
    signal = joined(truth.signal, ds)
    rebuilt = (joined(fit.reconstruct(shrink=s) - xr.Dataset(fit.means), ds) for s in (False, True))
    plain, shrunk = (np.linalg.norm(estimate - signal) for estimate in rebuilt)
    assert shrunk < min(0.7 * plain, np.linalg.norm(signal))


@CONDITIONS
@pytest.mark.parametrize("seed", range(3))
def test_order_and_shifts_change_nothing(conditions, seed):
    ds, generator = toy(sizes=(70, 9), seed=seed), np.random.default_rng(seed)
    fit = ds.sifa.fit("x", ranks=RANKS, conditions=conditions)
    shuffled = ds.isel({dim: generator.permutation(size) for dim, size in ds.sizes.items()})
    moved = shuffled[["b", "a"]].assign_coords(x=shuffled["x"] + [1e6, -3])
    moved["a"] = moved["a"] + 1e8 * generator.standard_normal(70)
    other = moved.sifa.fit("x", ranks=RANKS, conditions=conditions)
    np.testing.assert_allclose(other.log_likelihood, fit.log_likelihood, atol=1e-4)
    xr.testing.assert_allclose(
        other.factors.reindex_like(fit.factors).drop_vars("x", errors="ignore"),
        fit.factors,
        atol=1e-3,
    )
    for name, loadings in fit.loadings.items():
        xr.testing.assert_allclose(other.loadings[name].reindex_like(loadings), loadings, atol=1e-4)


@pytest.mark.parametrize("factor", [1e-6, 0.01, 1e6])
def test_rescaling_a_view_rescales_its_fit_under_the_general_conditions(factor):
    ds = toy()
    fit = ds.sifa.fit("x", ranks=RANKS)
    scaled = ds.assign(a=ds["a"] * factor)
    other = scaled.sifa.fit("x", ranks=RANKS)
    expected = fit.log_likelihood - ds["a"].size * np.log(factor)
    np.testing.assert_allclose(other.log_likelihood, expected, atol=1e-6)
    for part in ("joint", "individual", "covariate"):
        rebuilt = other.reconstruct(part)
        rebuilt["a"] = rebuilt["a"] / factor
        xr.testing.assert_allclose(rebuilt, fit.reconstruct(part), atol=1e-4)


def test_unequal_scales_warn_under_the_orthogonal_conditions():
    ds = toy()
    ds["a"] = ds["a"] * 1e6
    with pytest.warns(UserWarning, match="scale of view 'a'"):
        fit = ds.sifa.fit("x", ranks=RANKS, conditions="orthogonal")
    assert_matches_oracle(fit, ds, 1e-7)


@pytest.mark.parametrize("scale", ["view", "feature"])
def test_scaling_equals_scaling_by_hand_and_keeps_the_units(scale):
    ds = toy(sizes=(70, 9))
    variance = ds.var("sample")
    deviation = np.sqrt(variance.sum() if scale == "view" else variance)
    fit = ds.sifa.fit("x", ranks=RANKS, scale=scale, conditions="orthogonal")
    by_hand = (ds / deviation).sifa.fit("x", ranks=RANKS, conditions="orthogonal")
    assert_matches_oracle(fit, ds)
    xr.testing.assert_allclose(fit.factors, by_hand.factors, atol=1e-6)
    xr.testing.assert_allclose(fit.reconstruct(), by_hand.reconstruct() * deviation, atol=1e-5)


@CONDITIONS
def test_a_factor_that_covariates_explain_fully_has_zero_variance(conditions):
    generator = np.random.default_rng(1)
    ds = toy(n=80, ranks={"a": 1}, q=20)
    direction = generator.standard_normal(9)
    noise = ds["b"].values - ds["b"].values @ np.outer(direction, direction) / (
        direction @ direction
    )
    ds["b"].values = noise + np.outer(ds["x"].values[:, 0], direction)
    fit = ds.sifa.fit("x", ranks={"a": 1, "b": 1}, conditions=conditions)
    assert fit.factor_variance.sel(factor="b_1") == 0
    assert fit.n_iter < 40
    assert_matches_oracle(fit, ds)


@pytest.mark.parametrize(("gain", "winner"), [(3.9, 0), (4.1, 1)])
def test_a_round_of_tuning_must_gain_one_for_each_degree_of_freedom(gain, winner, monkeypatch):
    """The second round spends one more on each of the four factors, and later ones are worse."""
    regress, script = estimate._regress, [(0.0, 1.0), (gain, 2.0)]
    rounds = itertools.chain(script, itertools.repeat((-1.0, 1.0)))

    def scripted(*arguments):
        parameters, function, _ = regress(*arguments)
        log_likelihood, dof = next(rounds)
        return parameters, replace(function, dof=np.full(4, dof)), log_likelihood

    monkeypatch.setattr(estimate, "_regress", scripted)
    fit = toy().sifa.fit("x", ranks=RANKS, covariate_model="lasso", n_starts=1)
    assert fit.log_likelihood == script[winner][0]


def test_the_same_call_gives_the_same_bits():
    one, other = (toy().sifa.fit("x", ranks=RANKS, n_starts=6) for _ in range(2))
    xr.testing.assert_identical(one.factors, other.factors)


def test_float32_is_computed_in_float64():
    ds = toy(sizes=(70, 9)).astype("float32")
    assert_same_fit(
        ds.sifa.fit("x", ranks=RANKS), ds.astype(float).sifa.fit("x", ranks=RANKS), 1e-9
    )


def test_stopping_early_warns():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        fit = toy().sifa.fit("x", ranks=RANKS, max_iter=3)
    assert not fit.converged
    assert fit.n_iter == 3
    assert_matches_oracle(fit, toy())


@pytest.mark.parametrize(("conditions", "best"), [("general", 5512.263), ("orthogonal", 5127.964)])
def test_nutrimouse_reaches_the_best_known_likelihood(conditions, best):
    ds = mvfa.datasets.load_nutrimouse()
    fit = ds.sifa.fit(["genotype", "diet"], ranks=(2, 2, 2), conditions=conditions)
    assert fit.log_likelihood > best - 0.05


@pytest.mark.parametrize("number", range(10))
def test_reference_likelihoods_in_few_steps(shared, number, monkeypatch):
    row = pd.read_csv(shared / "reference" / "likelihoods.csv").iloc[number]
    if row["data"] == "gtex":
        ds = mvfa.datasets.fetch_gtex(shared / "data" / "GTEx_data.mat")
        covariates = ["genotype", "sex", "platform"]
    else:
        arrays, covariates = np.load(shared / "reference" / f"{row['data']}.npz"), "X"
        ds = xr.Dataset({n: (("sample", f"{n}_id"), arrays[n]) for n in ("Y1", "Y2", "X")})
    runs = []

    class Recorded(race.Ascent):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            runs.append(self)

    monkeypatch.setattr(race, "Ascent", Recorded)
    ranks = [int(rank) for rank in row["ranks"].split()]
    fit = ds.sifa.fit(covariates, ranks=ranks, conditions=row["conditions"])
    large = sum(ranks) == 75
    assert fit.log_likelihood > row["best_known"] - (5 if large else 0.05)
    assert max(run.n_iter for run in runs) <= (700 if large else 100)
    assert sum(run.n_iter for run in runs) <= 360  # At rank 75, four whole runs take over 400.


@pytest.mark.filterwarnings("ignore:The features of")
def test_the_race_ends_where_the_best_whole_run_does(monkeypatch):
    ranks = (2, 4, 4)
    ds, terms, ends = mvfa.datasets.load_nutrimouse(), ["genotype", "diet"], []
    raced = ds.sifa.fit(terms, ranks=ranks, n_starts=6)

    def to_the_end(holder, challenger, settings):
        runs = [run.run(1e-6, 1000) for run in (holder, challenger)]
        ends.extend(run.log_likelihood for run in runs)
        return max(runs, key=lambda run: run.log_likelihood)

    monkeypatch.setattr(race, "_duel", to_the_end)
    whole = ds.sifa.fit(terms, ranks=ranks, n_starts=6)
    assert np.ptp(ends) > 1
    assert raced.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-3)


@pytest.mark.filterwarnings("error:Some individual loadings")
def test_loadings_that_run_into_each_other_are_reported():
    """x0 moves the views in opposite ways along the joint loadings, and x1 along others."""
    generator, n = np.random.default_rng(0), 300
    x, joint = generator.standard_normal((n, 2)), generator.standard_normal(n)
    ds = xr.Dataset(coords={"x": (("sample", "x_id"), x)})
    for name, sign in {"a": 1, "b": -1}.items():
        factors = np.column_stack([joint + sign * x[:, 0], x[:, 1]])
        values = factors @ generator.standard_normal((2, 10)) + generator.standard_normal((n, 10))
        ds[name] = ("sample", f"{name}_id"), values
    with pytest.warns(UserWarning, match="nearly repeat joint ones"):
        ds.sifa.fit("x", ranks=(1, 1, 1))
    ds.sifa.fit(ranks=(1, 1, 1))  # Without covariates no such ridge exists.
