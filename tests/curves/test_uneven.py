"""A blood concentration, measured often at first and then seldom."""

import numpy as np
import pytest
from support import assert_close

import cfda_jax as cf

TIMES = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 48, 72, 168])


def concentration(times):
    return 10 * (np.exp(-0.2 * times) - np.exp(-2 * times))


def doses(spread, irregular=False):
    rng = np.random.default_rng(0)
    times = TIMES * (rng.uniform(0.9, 1.1, (40, 15)) if irregular else 1)
    values = concentration(times) * rng.normal(1, spread, (40, 1)) + rng.normal(0, 0.05, (40, 15))
    return (cf.curves.IrregularCurves if irregular else cf.curves.DenseCurves)(values, times)


@pytest.mark.parametrize("irregular", [False, True])
def test_every_default_smoother_keeps_the_peak(irregular):
    curves = doses(0, irregular)
    smoothed = cf.curves.smooth(curves)
    assert np.abs(smoothed.values - concentration(smoothed.times)).max() < 0.5
    for smoothing in ("local_linear", "pspline"):
        mean = cf.curves.mean(curves, smoothing)
        assert np.abs(mean - concentration(mean.index)).max() < 0.5
        assert mean.max() > 6.7


def test_one_missing_value_changes_little():
    curves = doses(0.2)
    values = curves.values.copy()
    values[0, 9] = np.nan
    whole, holed = (cf.curves.UFPCA(1).fit(own) for own in (curves, cf.curves.DenseCurves(values, TIMES)))
    assert holed.eigenvalues_[0] == pytest.approx(whole.eigenvalues_[0], rel=0.05)
    assert_close(holed.mean_, whole.mean_, 0.02)


@pytest.mark.parametrize("n_components", [1, 2])
def test_an_unfinished_curve_is_scored_from_what_was_seen(n_components):
    times = np.linspace(0, 1, 21)
    lines = np.array([a + b * (times - 0.5) for a in (-2, 0, 2) for b in (-4, 0, 4)])
    model = cf.curves.UFPCA(n_components).fit(cf.curves.DenseCurves(lines, times))
    halves = cf.curves.DenseCurves(np.where(times <= 0.5, lines, np.nan), times)
    assert_close(model.transform(halves), model.transform(cf.curves.DenseCurves(lines, times)), 0.01)
