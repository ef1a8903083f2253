"""Every kernel lowers for CUDA, stays on the device, and asks for full-precision products."""

import re
from functools import partial

import jax
import numpy as np
import pytest
from support import TWO_CHAINS, cohort

import cfda_jax as cf
from cfda_jax.base import projection
from cfda_jax.components import landmarks, moments, norms, resampling
from cfda_jax.kernels import curves, mixture, product_integral, smoothing
from cfda_jax.kernels.landmarks import Edges
from cfda_jax.markov import anderson, counts, likelihood, solvers
from cfda_jax.markov.search import parameter_space

K, F32 = cf.kernels, np.dtype("float32")
PADDED, BASIS = cohort(16).pad(), cf.BSpline(6).bind((0, 6))
TILES, TABLE = jax.tree.map(lambda own: own[None], PADDED), BASIS.integrator()
FRAME = resampling.Frame(np.ones(24), np.ones((3, 24)), np.ones((2, 24)))
CHAINS = K.MixtureParameters(*(np.array(own, float) for own in TWO_CHAINS.values()), np.ones((2, 4)))
SPACE, ROWS, GRID = parameter_space(CHAINS, "gamma", 0.1, 1e-6, F32), np.ones((8, 9)), np.linspace(0, 1, 9)
STATISTICS, SELECTION = likelihood.ChunkStatistics(4, "gamma", True, F32), likelihood.Selection(np.arange(20), 0.1)


def total(function):
    return function(mixture.statistics_of(jax.device_put(PADDED), 4, jax.numpy.arange(24), "gamma", True, 0.1))


KERNELS = {
    "basis_integrals": lambda: K.basis_integrals(PADDED, cf.Fourier(3).bind((0, 6)), 4),
    "moments": lambda: K.moments(PADDED, cf.Polynomial(3).bind((0, 6)), 4),
    "top_eigenpairs": lambda: K.top_eigenpairs(np.eye(3), np.eye(3), 1),
    "encode": lambda: jax.grad(lambda basis: K.encode(PADDED, basis, 4, 2).scores.sum())(BASIS),
    "mfpca": lambda: K.mfpca(PADDED, BASIS, 4, 2),
    "markov_statistics": lambda: K.markov_statistics(PADDED, 4),
    "mixture_log_likelihood": lambda: K.mixture_log_likelihood(CHAINS, PADDED, "lognormal"),
    "em_step": lambda: K.em_step(CHAINS, PADDED, "weibull"),
    "visit_log_likelihood": lambda: jax.grad(K.visit_log_likelihood)(np.ones((4, 4)), PADDED, (3,)),
    "laws_after": lambda: product_integral.laws_after(np.ones((3, 2, 2))),
    "expected_rewards": lambda: product_integral.expected_rewards(*np.ones((2, 3, 2, 2))),
    "markov_covariances": lambda: product_integral.markov_covariances(*np.ones((2, 3, 2, 2))),
    "smooth_curves": lambda: smoothing.smooth_curves(GRID, ROWS, ROWS, GRID, 0.3, 1, "tricube"),
    "local_linear_grid": lambda: smoothing.local_linear_grid(GRID, np.eye(9), np.eye(9), 0.3),
    "p_spline_grid": lambda: smoothing.p_spline_grid(ROWS.T, np.eye(9), np.eye(9), 0.3),
    "curve_scores": lambda: curves.curve_scores(ROWS, ROWS, ROWS, GRID, GRID, ROWS, np.ones(8)),
    "tensor_power_step": lambda: curves.tensor_power_step(np.ones((3, 4, 5)), GRID),
}
# The engine sets the precision around these.
PROGRAMS = {
    "sums": (moments.ChunkSums(4, F32), TILES, moments.Centring(TABLE, np.ones(24))),
    "resamples": (resampling.ChunkResamples(4, F32), TILES, resampling.TileCounts(TABLE, 2.0, FRAME, np.ones((3, 1)))),
    "pairs": (
        landmarks.ChunkPairs((7, 4, 7, 2)),
        TILES,
        Edges(np.zeros(4, "int32"), np.ones(4, "int32"), np.zeros((7, 4))),
    ),
    "scores": (projection.ChunkScores(4, F32), TILES, projection.Projection(TABLE, np.ones((24, 2), F32), np.ones(2))),
    "norms": (norms.chunk_norms, TILES, norms.Encodings(BASIS, np.ones((2, 4, 6)))),
    "counts": (counts.ChunkCounts(4), TILES, None),
    "statistics": (STATISTICS, TILES, SELECTION),
    "joint": (likelihood.ChunkJoint(STATISTICS), TILES, likelihood.Scoring(SELECTION, CHAINS)),
    "short_runs": (partial(solvers.short_runs, "gamma", total), (np.zeros((2, 2, 25)), SPACE)),
    "em": (
        lambda space: solvers.iterate_em(
            "gamma", total, (anderson.initial_state(anderson.point_of(CHAINS), 5), space, 5)
        ),
        SPACE,
    ),
}


def check_lowering(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"stablehlo\.(custom_call @\w*(callback|lapack)|infeed|outfeed|send)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_all_public_kernels_are_listed():
    assert set(K.__all__) - set(KERNELS) == {"MixtureParameters"}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name):
    check_lowering(KERNELS[name])


@pytest.mark.parametrize("name", PROGRAMS)
def test_engine_programs(name):
    from cfda_jax.engine.runner import Runner

    with Runner(None).scope():
        check_lowering(*PROGRAMS[name])
