import numpy as np
import pytest
from support import assert_close, cohort, plain_integrals

import cfda_jax as cf


def test_an_epoch_holds_everyone_once_in_a_few_shapes():
    paths = cohort(200, most=20, weighted=True)
    V = plain_integrals(paths, cf.Step(2))[0]
    batches = list(paths.batches(16, 0))
    rows = np.concatenate([own for own, _ in batches])
    assert sorted(rows) == [-1] * 8 + list(range(200))
    assert {padded.times.shape for _, padded in batches} <= {(16, 9), (16, 17), (16, 33)}
    for own, padded in batches:
        assert_close(padded.weights, paths.weights[own] * (own >= 0))
        assert_close(cf.kernels.basis_integrals(padded, cf.Step(2).bind((0, 6)), 4), V[own], 1e-6)


def test_the_seed_sets_the_order():
    def first(random_state):
        return next(cohort().batches(10, random_state))[0].tolist()

    rng = np.random.default_rng(0)
    assert first(0) == first(0) == first(rng) != first(rng)


def test_bad_requests():
    with pytest.raises(cf.DataError, match="size is 0"):
        cohort().batches(0)
    with pytest.raises(cf.DataError, match="needs whole paths"):
        cohort().censor(7).batches(8)
