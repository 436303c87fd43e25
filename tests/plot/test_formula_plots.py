"""What the pictures of a formula's terms, and of samples along coordinates, hold."""

import numpy as np
import pytest
from trials import BY_ARM, trial

ONE = {"ranks": (1, 0, 0), "estimation": "bayes"}


@pytest.fixture(scope="module")
def fit():
    return trial().sifa.fit(BY_ARM, **ONE)


def test_curves_by_group_have_bands(fit):
    ax = fit.plot.partial_effect()
    effect = fit.partial_effect("week")[..., 0]
    deviation = np.sqrt(fit.factor_means.var() + fit.factor_variance).item()
    for line, band, arm in zip(ax.lines[1:], ax.collections, effect["arm"].values, strict=True):
        curve = effect.sel(arm=arm)
        assert line.get_label() == arm
        np.testing.assert_allclose(line.get_ydata(), curve / deviation)
        heights = band.get_paths()[0].vertices[:, 1]
        assert heights.max() == pytest.approx(curve["upper"].max() / deviation)


@pytest.mark.parametrize("covariates", ["treated", "arm", "~ treated", "~ arm"])
def test_levels_are_points(covariates):
    ds = trial()
    ds = ds.assign_coords(treated=ds["subject"] % 2)
    line = ds.sifa.fit(covariates, **ONE).plot.partial_effect().lines[-1]
    assert (len(line.get_xdata()), line.get_linestyle(), line.get_marker()) == (2, "None", "o")


def test_a_map_is_blank_far_from_the_samples():
    ds = trial()
    ds = ds.assign_coords(y=ds["week"] + ds["idle"] / 5)
    fit = ds.sifa.fit("~ s(week, y, k=20)", **ONE)
    drawn = fit.plot.partial_effect().collections[0].get_array()
    assert drawn.mask[0, -1] and drawn.mask[-1, 0] and not drawn.mask[50, 50]
    dots = fit.plot.factors("week", "y").collections[0]
    np.testing.assert_array_equal(dots.get_offsets(), np.column_stack([ds["week"], ds["y"]]))
    np.testing.assert_array_equal(dots.get_array(), fit.factors[:, 0])


def test_paths_join_each_subjects_visits_in_order(fit):
    segments = np.array(fit.plot.factors("week", paths="subject").collections[0].get_segments())
    weeks = np.sort(fit.factors["week"].values.reshape(-1, 5))
    np.testing.assert_array_equal(segments[:, 0, 0], weeks[:, :-1].ravel())
    np.testing.assert_array_equal(segments[:, 1, 0], weeks[:, 1:].ravel())
    with pytest.raises(ValueError, match="needs an order"):
        fit.plot.factors("joint_1", "week", paths="subject")
