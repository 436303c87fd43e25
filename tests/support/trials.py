"""Small studies with subjects, times and places, for the tests of formulas."""

import numpy as np
import xarray as xr

BY_ARM = "~ s(week, by=arm, k=10) + (1 | subject)"


def views_of(factors, generator, widths=(14, 10), **coords):
    """Views a and b with unequal noise, from each one's ``(sample, factor)`` scores."""
    ds = xr.Dataset(coords={name: ("sample", values) for name, values in coords.items()})
    for name, scores, width in zip("ab", factors, widths, strict=True):
        noise = generator.standard_normal((len(scores), width)) * generator.uniform(0.3, 0.7, width)
        loadings = generator.standard_normal((scores.shape[1], width))
        ds[name] = ("sample", f"{name}_id"), scores @ loadings + noise
    return ds


def arm_curve(week, treated, difference=2.0):
    return np.sin(0.6 * week) + difference * (treated - 0.5) * np.sin(np.pi * week / 10) ** 2


def trial(seed=0, n_subjects=24, difference=2.0):
    """Five visits each. The one factor ``u`` is a ``curve``, a subject's ``own`` level, and noise.

    The covariate ``idle`` has no effect.
    """
    generator = np.random.default_rng(seed)
    subject = np.repeat(np.arange(n_subjects), 5)
    week = generator.uniform(0, 10, len(subject))
    curve = arm_curve(week, subject % 2, difference)
    own = generator.normal(0, 0.7, n_subjects)[subject]
    u = curve + own + generator.normal(0, 0.4, len(subject))
    coords = {
        "week": week,
        "arm": np.array(["control", "treated"])[subject % 2],
        "subject": subject,
        "idle": generator.standard_normal(len(subject)),
    }
    return views_of([u[:, None]] * 2, generator, u=u, curve=curve, own=own, **coords)


def scale_of(fit, ds):
    """What the true factor is multiplied by in the fit's first."""
    return np.polyfit(ds["u"], fit.factors[:, 0], 1)[0]
