from itertools import combinations

import jax
import numpy as np
import pytest
from support import assert_close, cohort, paths_of, plain_basis, plain_eigenvalues, plain_integrals

import cfda_jax as cf

BASES = [
    cf.BSpline(7),
    cf.BSpline(14, order=3),
    cf.BSpline(order=2, knots=[2.5, 3, 7]),
    cf.Fourier(5),
    cf.Fourier(4),
    cf.Polynomial(5),
    cf.Step(4),
    cf.Step([2, 2.5, 6, 8]),
]


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_values_v_and_f_agree_with_quadrature(basis, x64):
    paths = cohort(weighted=True).warp_time(lambda t: t + 2)
    (V, U), bound, times = plain_integrals(paths, basis), basis.bind((2, 8)), np.linspace(2, 8, 25)
    assert_close(bound(times), plain_basis(basis, 2, 8)[0](times))
    assert_close(cf.kernels.basis_integrals(paths.pad(), bound, 4), V)
    assert_close(cf.kernels.moments(paths.pad(), bound, 4).F, np.average(U, axis=0, weights=paths.weights))
    model = cf.OptimalEncoding(basis).fit(paths)
    assert_close(model.G_, np.cov(V.reshape(60, -1).T, aweights=paths.weights, ddof=0))
    assert_close(model.eigenvalues_, plain_eigenvalues(V, U, paths.weights)[: 3 * bound.size])


def test_jit_can_tell_families_of_the_same_size_apart():
    # Equal structures let jit run one family's kernel for another, whenever their hashes collide in its cache.
    bound = [basis.bind((0, 1)) for basis in (cf.Fourier(5), cf.Polynomial(5), cf.Step(5), cf.BSpline(5, order=1))]
    assert [pair for pair in combinations(map(jax.tree.structure, bound), 2) if pair[0] == pair[1]] == []


@pytest.mark.parametrize("basis", BASES, ids=repr)
def test_a_bound_basis_passes_through_jit_whole(basis, x64):
    bound, times = basis.bind((2, 8)), np.linspace(2, 8, 25)
    passed = jax.jit(lambda same: same)(bound)
    assert type(passed) is type(bound)
    assert jax.tree.structure(passed) == jax.tree.structure(basis.bind((2, 8)))
    assert_close(passed(times), plain_basis(basis, 2, 8)[0](times))


def test_quantile_knots_follow_the_jumps():
    paths = cf.simulate.birth_death(4000, 0).warp_time(np.square)
    assert_close(
        cf.OptimalEncoding(cf.BSpline(7, knots="quantile")).fit(paths).basis_.knots, [1 / 16, 1 / 4, 9 / 16], 0.05
    )
    tied = cf.OptimalEncoding(cf.BSpline(7, knots="quantile")).fit(paths_of("0 a, 1 b, 2 b; 0 b, 1 a, 2 a"))
    assert tied.basis_.knots.tolist() == [1]


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (cf.BSpline(3), "at least 4"),
        (cf.BSpline(knots=[2, 1]), "increasing"),
        (cf.BSpline(knots=[0, 1]), "not inside"),
        (cf.BSpline(5, knots=[1, 2]), "make 6 splines"),
        (cf.Step([0, 1, 5]), "do not run over"),
        (cf.Fourier(0), "at least 1"),
    ],
)
def test_bad_bases(basis, message):
    with pytest.raises(cf.DataError, match=message):
        basis.bind((0, 6))
