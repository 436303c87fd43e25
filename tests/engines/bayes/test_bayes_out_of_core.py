"""Views that are too large for the pilot are streamed, and give what they do in memory."""

import itertools
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from mixed_views import BLOCKS, LINKED, blocks_of, mixed, shrink_the_pilot
from toy import chunked, with_gaps

from mvfa.core.bayes.entries import HeldEntries
from mvfa.core.bayes.operands import Operands
from mvfa.core.likelihoods import LIKELIHOODS
from mvfa.engines.bayes.streamed_entries import StreamedEntries
from mvfa.engines.passes import tiling
from mvfa.engines.passes.runner import Runner

pytestmark = pytest.mark.filterwarnings("error")
SHAPES = {"wide": (60, (200, 40)), "tall": (300, (30, 24)), "both ways": (220, (70, 20))}


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ("tall", "gaps"),
        ("both ways", "gaps"),
        ("wide", "linked"),
        ("tall", "linked"),
    ],
)
def test_a_streamed_fit_is_the_one_in_memory(shape, kind, monkeypatch):
    options = {"likelihood": LINKED if kind == "linked" else None}
    ds = mixed(*SHAPES[shape], **options)
    ds = with_gaps(ds, 0.1, 0.1)
    ds["a"][:, 3] = np.nan
    held = ds.sifa.fit("x", **options)
    shrink_the_pilot(monkeypatch)
    streamed = chunked(ds, 200, 150).sifa.fit("x", **options)
    assert "The search saw" in streamed.rank_selection.reason and streamed.n_passes > 3
    assert blocks_of(streamed) == blocks_of(held) == BLOCKS and streamed.converged
    # These are two searches, one on a pilot. With a far smaller tol they end at the same factors.
    least = 0.999 if kind == "linked" else 0.99
    assert np.abs(xr.corr(streamed.factors, held.factors, "sample")).min() > least
    assert np.all(np.diff(streamed.history) >= 0)
    assert abs(streamed.history[-1] - held.history[-1]) < 3e-3 * ds["a"].count()
    np.testing.assert_allclose(streamed.feature_noise["a"], held.feature_noise["a"], rtol=0.1)
    change = abs(streamed.variance_explained() - held.variance_explained())
    assert change.max() < 0.01 and change.sel(source="noise").max() < 0.005


@pytest.mark.parametrize("kind", ["counts", "binary"])
@pytest.mark.parametrize("side", ["samples", "features"])
def test_unused_features_add_nothing_to_a_streamed_pass(kind, side):
    generator, used = np.random.default_rng(0), np.arange(9) % 4 > 0
    values = np.where(used, generator.integers(2, size=(30, 9)), float(kind == "binary"))
    values[:, 4] = np.nan
    rows, columns = (
        {name: generator.random((size, 3)) for name in ("mean", "spread", "move")}
        for size in (30, 6)
    )
    columns["parameter"], likelihood = np.full(6, 2.0), LIKELIHOODS[kind]
    held = HeldEntries(values[:, used], likelihood, float)
    source = tiling.Source("a", values)
    streamed = StreamedEntries(source, likelihood, used, np.zeros(6), np.ones(6), float, Runner())
    for method in ("curvature", "derivatives"):
        found = vars(getattr(streamed, method)(side, Operands(**rows), Operands(**columns)))
        wanted = getattr(held, method)(side, Operands(**rows), Operands(**columns))
        for name, expected in vars(wanted).items():
            np.testing.assert_allclose(found[name], expected, err_msg=name)


WIDE = mixed(*SHAPES["wide"])


def test_the_chunks_and_the_threads_do_not_matter(monkeypatch):
    held = WIDE.sifa.fit("x")
    shrink_the_pilot(monkeypatch)
    expected = WIDE.sifa.fit("x")
    assert np.abs(xr.corr(expected.factors, held.factors, "sample")).min() > 0.999
    with dask.config.set(scheduler="threads", num_workers=3):
        fit = chunked(WIDE, 33, 70).sifa.fit("x")
    np.testing.assert_allclose(fit.factors, expected.factors, atol=1e-6)


def test_an_interrupted_fit_resumes_from_its_checkpoint(monkeypatch, tmp_path):
    shrink_the_pilot(monkeypatch)
    whole, resumed, clock = Counter(), Counter(), itertools.count()
    expected = chunked(WIDE, -1, 100, lambda *chunk: whole.update([chunk])).sifa.fit("x")

    def interrupt(view, chunk):
        if next(clock) > 0.7 * whole.total():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        chunked(WIDE, -1, 100, interrupt).sifa.fit("x", checkpoint=tmp_path / "saved")
    lazy = chunked(WIDE, -1, 100, lambda *chunk: resumed.update([chunk]))
    fit = lazy.sifa.fit("x", checkpoint=tmp_path / "saved")
    xr.testing.assert_identical(fit.factors, expected.factors)
    assert resumed.total() < 0.7 * whole.total()


def test_sparse_counts_are_never_dense_as_a_whole(monkeypatch):
    shrink_the_pilot(monkeypatch)
    monkeypatch.setattr(tiling, "TILE_BYTES", 2**17)
    monkeypatch.setattr(tiling, "PIECE_ENTRIES", 2**14)
    counts = scipy.sparse.random(300, 200, 0.1, "csr", random_state=0).ceil()
    densify, hold, sizes = type(counts).toarray, HeldEntries.__init__, {}

    def toarray(self, *arguments, **named):
        sizes["read", self.shape] = np.prod(self.shape)
        return densify(self, *arguments, **named)

    def holding(self, values, *arguments):
        sizes["held", values.shape] = values.size
        hold(self, values, *arguments)

    monkeypatch.setattr(type(counts), "toarray", toarray)
    monkeypatch.setattr(HeldEntries, "__init__", holding)
    lazy = da.from_array(counts, (75, -1), asarray=False, fancy=False)
    ds = xr.Dataset({"a": (("sample", "gene"), lazy)})
    with pytest.warns(UserWarning, match="no support to 1 of the 1 factors"):
        ds.sifa.fit(ranks={"a": 1}, likelihood={"a": "counts"}, tol=1).transform(ds)
    assert {kind for kind, _ in sizes} == {"read", "held"} and max(sizes.values()) < 100 * 200


def test_the_pilot_of_a_grid_does_not_depend_on_its_chunks(monkeypatch):
    shrink_the_pilot(monkeypatch)
    ds = mixed(60, (200, 40))
    grid = ds["a"].values.reshape(60, 10, 20)
    ds = ds.drop_dims("a_id").assign(a=(("sample", "row", "column"), grid))
    one, other = (ds.chunk(x).sifa.fit("x") for x in ({"row": 3}, {"column": 7}))
    assert "The search saw" in one.rank_selection.reason
    xr.testing.assert_allclose(one.factors, other.factors, atol=1e-8)
