"""Times that float32 cannot tell apart, in arrays that `pad` and `pack` have not seen."""

import jax
import numpy as np
import pytest
from support import assert_close

import cfda_jax as cf
from cfda_jax import kernels

PADDED = cf.simulate.markov(60, [[0, 1], [1, 0]], [0.05, 0.05], end=600, random_state=0).pad()
UNIX = 1.7e9
BASIS = cf.BSpline(6).bind((UNIX, UNIX + 600))


def hidden_likelihoods(padded):
    generator = np.array([[-0.05, 0.05], [0.05, -0.05]])
    log_emissions = np.log([[0.9, 0.1], [0.1, 0.9]])[PADDED.states]
    return kernels.hidden_states(generator, padded.times, log_emissions, np.array([0.5, 0.5])).log_likelihoods


CALLS = {
    "encode": lambda padded: kernels.encode(padded, BASIS, 2, 2),
    "state_probabilities": lambda padded: kernels.state_probabilities(padded, 2, np.array([UNIX + 5])),
    "markov_statistics": lambda padded: kernels.markov_statistics(padded=padded, n_states=2),
    "hidden_states": hidden_likelihoods,
}


def starting_at(origin):
    return PADDED._replace(times=PADDED.times + origin)


@pytest.mark.parametrize("name", CALLS)
def test_unix_seconds_are_refused(name):
    with pytest.raises(cf.DataError, match=r"float32.*enable_x64"):
        CALLS[name](starting_at(UNIX))


def test_traced_unix_seconds_give_no_numbers():
    with pytest.raises(cf.DataError, match="float32"):
        jax.jit(CALLS["encode"])(starting_at(UNIX))
    assert np.isnan(jax.jit(hidden_likelihoods)(starting_at(UNIX))).all()


def test_float64_and_calendar_years_are_taken():
    expected = kernels.markov_statistics(starting_at(0), 2)
    with jax.enable_x64(True):
        in_float64 = kernels.markov_statistics(starting_at(UNIX), 2)
    for result in (in_float64, kernels.markov_statistics(starting_at(2000), 2)):
        for actual, wanted in zip(result, expected, strict=True):
            assert_close(actual, wanted, 1e-5)
