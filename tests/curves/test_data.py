import numpy as np
import pandas as pd
import pytest
from support import assert_close, cohort

import cfda_jax as cf

C, GRID = cf.curves, np.linspace(0, 1, 401)


def test_conversions_subsets_and_ranges():
    dense = C.DenseCurves([[1, np.nan, 3], [np.nan, 5, np.nan]], [0, 1, 4], ids=["x", "y"])
    irregular = dense.to_irregular()
    assert (irregular.n_points.tolist(), irregular.time_range, irregular.value_range) == ([2, 1], (0, 4), (1, 5))
    assert irregular.select(["y"]).to_frame().to_numpy().tolist() == [["y", 1, 5]]
    for same in (
        irregular.to_dense(),
        C.IrregularCurves.from_table(irregular.to_frame()).to_dense(),
        C.DenseCurves(dense.to_frame()),
    ):
        pd.testing.assert_frame_equal(same.to_frame(), dense.to_frame())
    assert dense.normalize_time().times.tolist() == [0, 0.25, 1]


def test_components_are_matched_by_id():
    curves = C.brownian(60, random_state=0)
    both = C.MultivariateCurves({"care": cohort()[::-1], "lab": curves})[:5]
    assert_close(both.components["lab"].values, curves.values[:-6:-1])
    with pytest.raises(cf.DataError, match="lacks ids 0"):
        C.MultivariateCurves([cohort(), curves[1:]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: C.DenseCurves(np.ones((3, 2)), [0, 1, 2]), "a row per individual"),
        (lambda: C.DenseCurves(np.ones((3, 2)), [1, 0]), "increasing"),
        (lambda: C.DenseCurves([[1, 2], [1, np.inf]]), "infinite in rows 1"),
        (lambda: C.IrregularCurves([[1, 2], [3]], [[0], [0, 1]]), "do not match for ids 0, 1"),
    ],
)
def test_bad_curves(build, message):
    with pytest.raises(cf.DataError, match=message):
        build()


def test_tables_wide_and_long(tmp_path):
    (tmp_path / "wide.csv").write_text('"";"t0";"t2";"t5"\n"x";1,5;NA;3\n"y";2;4;\n')
    (tmp_path / "long.csv").write_text("ID,time,CD4\nx,5,3\nx,0,1.5\ny,0,2\ny,2,4\n")
    for curves in (C.read_csv(tmp_path / "wide.csv"), C.read_csv(tmp_path / "long.csv", value="cd4").to_dense()):
        assert (curves.ids.tolist(), curves.times.tolist()) == (["x", "y"], [0, 2, 5])
        assert_close(curves.values, [[1.5, np.nan, 3], [2, 4, np.nan]])


def test_ts_files(tmp_path):
    path = tmp_path / "x.ts"
    path.write_text("# note\n@problemName X\n@timeStamps false\n@classLabel true u v\n@data\n1,2,?:7:u\n4,5,6:8,9:v\n")
    first, second = C.read_ts(path).components.values()
    assert_close(first.values, [[1, 2, np.nan], [4, 5, 6]])
    assert (first.groups.tolist(), second.n_points.tolist()) == (["u", "v"], [1, 2])
    path.write_text("@timeStamps true\n@classLabel false\n@data\n(2020-01-01 00:00:00,1),(2020-01-01 00:01:00,2)\n")
    assert C.read_ts(path).to_frame()[["time", "value"]].to_numpy().tolist() == [[0, 1], [60, 2]]
    path.write_text("@data\n1,2\n1,x\n")
    with pytest.raises(cf.DataError, match="'x' in row 3"):
        C.read_ts(path)


@pytest.mark.parametrize("basis", ["legendre", "wiener", "fourier", "bspline"])
def test_karhunen_loeve_functions_are_orthonormal(basis):
    curves, truth = C.karhunen_loeve(4000, 3 * GRID, basis, decay="exponential", random_state=0, return_truth=True)
    assert_close(np.trapezoid(truth.functions[:, None] * truth.functions, 3 * GRID), np.eye(5), 2e-3)
    assert_close(
        np.trapezoid(curves.values[:, None] * truth.functions, 3 * GRID).var(axis=0), np.exp(-np.arange(2, 7) / 2), 0.06
    )


@pytest.mark.parametrize(("kind", "hurst"), [("standard", 0.5), ("fractional", 0.8), ("geometric", 0.5)])
def test_brownian_covariances(kind, hurst):
    t = np.array([0, 0.1, 0.5, 1.2])
    values = C.brownian(40_000, t, kind, hurst=hurst, random_state=0).values
    expected = (t ** (2 * hurst) + t[:, None] ** (2 * hurst) - np.abs(t - t[:, None]) ** (2 * hurst)) / 2
    assert_close(np.cov((np.log(values) if kind == "geometric" else values).T), expected, 0.03)
    np.testing.assert_allclose(values.mean(axis=0), float(kind == "geometric"), atol=0.03)


def test_noise_and_sparsifying():
    noisy = C.add_noise(C.DenseCurves(np.zeros((20_000, 20))), lambda t: 1 + t, random_state=0)
    assert_close(noisy.values.var(axis=0), 1 + noisy.times, 0.04)
    assert set(C.sparsify(noisy, 0.5, 0.1, random_state=0).n_points) == {8, 9, 10, 11, 12}


WINDOWS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "epanechnikov": lambda u: (1 - u**2) * (abs(u) < 1),
    "tricube": lambda u: (1 - abs(u) ** 3) ** 3 * (abs(u) < 1),
    "bisquare": lambda u: (1 - u**2) ** 2 * (abs(u) < 1),
}


@pytest.mark.parametrize(("kernel", "degree"), list(zip(WINDOWS, [0, 1, 2, 1], strict=True)))
def test_local_polynomials_are_weighted_least_squares(kernel, degree):
    curves, at = C.sparsify(C.brownian(3, random_state=0), 0.6, 0.2, random_state=0), [0.1, 0.55]
    expected = [
        [np.polyfit(t[mask] - x, y[mask], degree, w=WINDOWS[kernel]((t[mask] - x) / 0.2) ** 0.5)[-1] for x in at]
        for t, y, mask in zip(curves.times, curves.values, curves.mask, strict=True)
    ]
    for form in (curves, curves.to_dense()):
        assert_close(C.smooth(form, at, 0.2, degree, kernel).values, expected, 1e-8)


def test_the_bandwidth_follows_the_noise():
    clean = C.karhunen_loeve(30, random_state=0)
    quiet, loud = (C.add_noise(clean, variance, random_state=0) for variance in (0.001, 1.0))
    assert C.choose_bandwidth(quiet) < C.choose_bandwidth(loud) / 2
    assert np.mean((C.smooth(loud).values - clean.values) ** 2) < 0.15


def test_raw_moments_are_pandas():
    curves = C.brownian(30, GRID[::40], random_state=0)
    assert_close(C.mean(curves), curves.to_frame().mean())
    assert_close(C.covariance(curves), curves.to_frame().cov())


@pytest.mark.parametrize("smoothing", ["local_linear", "pspline"])
def test_smoothing_parts_the_noise_from_the_covariance(smoothing):
    clean = C.karhunen_loeve(1500, GRID[::10], "legendre", 3, centers=[1, 2, 0], random_state=0)
    noisy = C.sparsify(C.add_noise(clean, 1.0, random_state=1), 0.4, random_state=2)
    assert_close(C.mean(noisy, smoothing), C.mean(clean), 0.04)
    assert np.abs(C.covariance(noisy, smoothing) - C.covariance(clean)).to_numpy().mean() < 0.1
    assert C.noise_variance(noisy, smoothing) == pytest.approx(1, abs=0.1)


def test_files_with_empty_curves(tmp_path):
    path = tmp_path / "x.csv"
    path.write_text("id,0,1\na,1,2\nb,,\n")
    with pytest.warns(cf.DataWarning, match="Ids 'b' have no values"):
        assert cf.curves.read_csv(path).n_points.tolist() == [2, 0]
    for text, message in (("id,time,value\n1,0,\n1,1,\n", "no values"), ("id,0,1\n", "no rows")):
        path.write_text(text)
        with pytest.raises(cf.DataError, match=message):
            cf.curves.read_csv(path)
