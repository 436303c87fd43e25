"""What a fit calls shared: the views decide, and chance is judged by what is exchangeable."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from mixed_views import blocks_of
from scipy import stats

import mvfa
from mvfa.core.bayes.search import veto, widening
from mvfa.core.bayes.search.agreement import Comparison
from mvfa.core.bayes.search.chance import Shuffles, fisher, threshold
from mvfa.core.bayes.search.view_signal import Residualiser, Signal
from mvfa.core.statistics.grouping import Grouping

pytestmark = pytest.mark.filterwarnings("error")
FEW = "samples in common. So few"


def study(generator, *scores, width=60, spread=0.4, **coords):
    """A view a, b, ... for each matrix of scores; ``spread`` is that of the log noise."""
    ds = xr.Dataset(coords={name: ("sample", x) for name, x in coords.items()})
    for name, own in zip("abc", scores, strict=False):
        signal = own @ generator.normal(0, 0.7, (own.shape[1], width))
        noise = generator.lognormal(0, spread, width)
        ds[name] = ("sample", f"{name}_id"), generator.normal(signal, noise)
    return ds


def visits(generator, subject, rank, stable=0.9):
    between = generator.standard_normal((subject.max() + 1, rank))[subject]
    return np.sqrt(stable) * between + np.sqrt(1 - stable) * generator.normal(size=between.shape)


def signal(scores, present=None):
    present = np.ones(len(scores), bool) if present is None else present
    return Signal.of(scores, scores, Residualiser.of(present))


def n_found(one, other, false_alarms, groups=None):
    comparison = Comparison(false_alarms, np.empty((len(one.basis), 0)), groups)
    return comparison.overlap(one, other).directions.shape[1]


def test_the_threshold_of_one_direction_is_near_students():
    """For single normal scores the null is known: |r| sqrt((n - 2) / (1 - r^2)) is t."""
    one, other = (signal(x).basis for x in np.random.default_rng(0).normal(size=(2, 30, 1)))
    shuffled = Shuffles(np.full((30, 1), 30**-0.5)).products(one, other)
    t = stats.t(28).isf(0.001 / 2)
    assert threshold(shuffled, 0.001) == pytest.approx(fisher(t / np.sqrt(28 + t**2)), rel=0.15)


@pytest.mark.parametrize("case", ["plain", "few in common", "groups", "unequal groups", "spikes"])
def test_unrelated_scores_seldom_agree(case):
    generator, n = np.random.default_rng(0), 80
    groups = {"groups": np.arange(n) // 8, "unequal groups": (np.arange(n) ** 0.55).astype(int)}
    groups, found = groups.get(case), 0
    present = [np.arange(n) < 46, np.arange(n) >= 34] if case == "few in common" else [None] * 2
    for _ in range(100):
        pair = generator.standard_t(1.5 if case == "spikes" else 1e3, (2, n, 3))
        if groups is not None:
            pair = [visits(generator, groups, 3) for _ in range(2)]
        found += n_found(*map(signal, pair, present), 0.005, groups) > 0
    assert found <= 2


def test_the_shuffles_of_groups_keep_their_means_and_their_deviations():
    groups = np.repeat(np.arange(8), 3)
    basis = signal(np.random.default_rng(0).normal(size=(24, 1))).basis
    shuffles = Shuffles(np.full((24, 1), 24**-0.5), Grouping.of(groups))
    shuffled = shuffles.products(np.eye(24), basis).reshape(-1, 8, 3)
    original, means = basis.reshape(8, 3), shuffled.mean(axis=2, keepdims=True)
    deviations = np.sort(original - original.mean(axis=1, keepdims=True))
    assert np.abs(np.sort(means[..., 0]) - np.sort(original.mean(axis=1))).max() < 1e-6
    assert np.abs(np.sort(shuffled - means) - deviations).max() < 1e-6
    assert len(np.unique(means[:, 0].round(5))) == 8
    assert len(np.unique((shuffled - means)[:, 0, 0].round(5))) == 3


def test_the_seed_changes_nothing_where_views_agree_in_part():
    generator = np.random.default_rng(0)
    common = generator.standard_normal((100, 6))
    ds = study(generator, *(common + generator.normal(size=common.shape) for _ in range(3)))
    ds.coords["x"] = "sample", np.where(np.arange(100) % 5, common[:, 0], np.nan)
    with pytest.warns(UserWarning, match="unknown for 20"):
        first, *others = (ds.sifa.fit("x", random_state=seed) for seed in range(3))
    assert first.ranks["joint"] > 0
    for other in others:
        xr.testing.assert_identical(other.factors, first.factors)


@pytest.mark.parametrize("spread", [0, 0.4])
def test_twelve_samples_show_an_overwhelming_factor_and_are_warned_of(spread):
    for seed in range(1, 6):  # At 0, view b shows no factor of its own that might be shared too.
        generator = np.random.default_rng(seed)
        shared, *own = generator.standard_normal((3, 12, 1))
        ds = study(generator, *(np.c_[2 * shared, x] for x in own), width=120, spread=spread)
        with pytest.warns(UserWarning, match=f"only 12 {FEW}"):
            fit = ds.sifa.fit()
        assert abs(np.corrcoef(fit.factors.sel(factor="joint_1"), shared.T)[0, 1]) > 0.9


@pytest.mark.parametrize(("estimation", "spread"), [("ml", 0), ("bayes", 0.4)])
def test_views_that_few_samples_link_invent_no_factor_and_are_warned_of(estimation, spread):
    generator = np.random.default_rng(0)
    ds = study(generator, *generator.standard_normal((2, 100, 4)), spread=spread)
    ds["a"][:46] = ds["b"][54:] = np.nan
    with pytest.warns(UserWarning, match=f"'a', 'b' have only 8 {FEW}"):
        assert blocks_of(ds.sifa.fit(estimation=estimation)) == {"a": 4, "b": 4}


def test_a_thin_pair_that_a_third_view_links_gets_no_warning():
    generator = np.random.default_rng(0)
    shared, *own = generator.standard_normal((4, 120, 1))
    ds = study(generator, *(np.c_[shared, x] for x in own))
    ds["a"][:56] = ds["b"][64:] = np.nan
    assert blocks_of(ds.sifa.fit()) == {"joint": 1, "a": 1, "b": 1, "c": 1}


@pytest.mark.parametrize(("estimation", "spread"), [("ml", 0), ("bayes", 0.4)])
def test_groups_keep_chance_agreement_out_and_a_true_factor_in(estimation, spread):
    subject = np.repeat(np.arange(14), 40)
    generator = np.random.default_rng(1)
    shared, *own = (visits(generator, subject, rank, 0.95) for rank in (1, 4, 4))
    ds = study(generator, *(np.c_[shared, x] for x in own), width=30, spread=spread, id=subject)
    assert ds.sifa.select_ranks(estimation=estimation).ranks["joint"] > 1
    assert ds.sifa.select_ranks(estimation=estimation, groups="id").ranks["joint"] == 1


def test_a_factor_that_is_constant_within_subjects_is_found_beside_their_own_term():
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(40), 3)
    shared = visits(generator, subject, 1, stable=1)
    scores = [np.c_[shared + 0.4 * visits(generator, subject, 1, stable=1)] for _ in range(2)]
    fit = study(generator, *scores, id=subject).sifa.fit("id", groups="id", estimation="bayes")
    assert fit.ranks["joint"] == 1


def test_a_few_groups_are_compared_within_and_warned_of():
    generator, donor = np.random.default_rng(0), np.repeat(np.arange(4), 40)
    shared = generator.standard_normal((160, 1))
    ds = study(generator, *(np.c_[shared, visits(generator, donor, 2)] for _ in "ab"), id=donor)
    with pytest.warns(UserWarning, match="only 4 groups.*within the groups alone"):
        fit = ds.sifa.fit(groups="id")
    assert fit.ranks["joint"] == 1
    assert abs(np.corrcoef(fit.factors.sel(factor="joint_1"), shared.T)[0, 1]) > 0.95


def test_residuals_that_are_stable_within_subjects_widen_no_factor(monkeypatch):
    """Each feature differs between the subjects by itself, which no factor can take up."""
    generator, subject = np.random.default_rng(0), np.repeat(np.arange(25), 8)
    ds = study(generator, *(visits(generator, subject, 3) for _ in "ab"), width=150, id=subject)
    ds["b"] += 0.4 * generator.standard_normal((25, 150))[subject]
    assert ds.sifa.select_ranks(groups="id", max_rank=6).ranks["joint"] == 0
    shown = widening._shown  # Its last two arguments are the groups and the level.
    monkeypatch.setattr(widening, "_shown", lambda *given: shown(*given[:-2], None, given[-1]))
    assert ds.sifa.select_ranks(groups="id", max_rank=30).ranks["joint"] > 0


@pytest.mark.parametrize(
    ("driven", "beyond", "shared"),
    [(0.7, 0.0, 0), (0.7, 0.6, 1), (0.99, 0.0, 1), (0.0, 0.2, 1)],
    ids=["covariate alone", "beyond it", "nearly all covariate", "weak, and no covariate"],
)
def test_covariates_veto_only_an_agreement_that_they_account_for(driven, beyond, shared):
    generator = np.random.default_rng(0)
    x, common, *own = generator.standard_normal((4, 2000, 1))
    rest = (np.sqrt(beyond) * common + np.sqrt(1 - beyond) * each for each in own)
    versions = [np.sqrt(driven) * x + np.sqrt(1 - driven) * each for each in rest]
    known = [np.c_[np.ones(2000), x]] * 2
    kept = veto.unexplained([each - each.mean() for each in versions], known, None)
    assert kept[0].shape == kept[1].shape == (1, shared)


def test_a_covariate_does_not_weaken_the_shared_factor_that_it_drives():
    generator = np.random.default_rng(0)
    x, common, *own = generator.standard_normal((4, 80))
    scores = [np.c_[3 * x + 0.8 * common + 0.6 * each] for each in own]
    ds = study(generator, *scores, x=x)
    with_it, without = (ds.sifa.fit(name).variance_explained() for name in ("x", None))
    assert without.sel(source="joint").min() > 0.5
    np.testing.assert_allclose(with_it, without, atol=0.01)


@pytest.mark.parametrize("setting", [2, 3])
def test_the_papers_individual_factors_stay_individual(setting):
    for seed in range(3):
        ds = mvfa.datasets.simulate(setting, random_state=seed)
        assert tuple(ds.sifa.select_ranks("x", estimation="bayes").ranks.values()) == (2, 3, 3)


def test_maximum_likelihood_finds_a_factor_of_two_views_unless_it_only_selects():
    generator = np.random.default_rng(0)
    joint, pair = generator.standard_normal((2, 200, 1))
    ds = study(generator, np.c_[joint, pair], np.c_[joint, pair], joint, spread=0)
    fit = ds.sifa.fit()
    assert (fit.options["estimation"], blocks_of(fit)) == ("ml", {"joint": 1, "a+b": 1})
    assert "a+b" not in ds.sifa.select_ranks().ranks


@pytest.mark.parametrize(("own_deviation", "n_kept"), [(0.3, 0), (0.001, 1)])
def test_a_copy_of_a_covariate_cannot_show_that_the_covariate_explains_an_agreement(
    own_deviation, n_kept
):
    x, first, second = np.random.default_rng(0).standard_normal((3, 400, 1))
    versions = [y - y.mean() for y in (x + 0.6 * first, x + own_deviation * second)]
    known = [np.column_stack([np.ones(400), x])] * 2
    assert [kept.shape[1] for kept in veto.unexplained(versions, known, None)] == [n_kept] * 2


def test_the_veto_makes_no_array_of_samples_by_samples():
    n = 3000
    x, first, second = np.random.default_rng(0).standard_normal((3, n, 1))
    versions = [y - y.mean() for y in (x + first, x + second)]
    known = [np.column_stack([np.ones(n), x])] * 2
    tracemalloc.start()
    kept = veto.unexplained(versions, known, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert kept[0].shape[1] == 0
    assert peak < 8 * n**2 / 10
