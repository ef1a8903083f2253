"""Arguments that do not fit together get our own message, in every public kernel."""

import inspect
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from support import assert_close, cohort

import cfda_jax as cf
from cfda_jax import kernels

PATHS = cohort(6, most=3)
PADDED = PATHS.pad()
N_RECORDS = PADDED.times.shape[1]
SOFT = PADDED._replace(states=np.eye(4)[PADDED.states])
BASIS = cf.BSpline(5).bind((0, 6))
GENERATOR = np.arange(16.0).reshape(4, 4) / 20
MIXTURE = kernels.MixtureParameters(np.ones(2) / 2, np.full((2, 4, 4), 0.25), np.ones((2, 4)), np.ones((2, 4)))
PIECES = np.tile([0, 0.2, 0.7], (4, 1)), np.ones((2, 4, 3))
# The arguments of all kernels by name, in shapes that fit together.
ARGUMENTS = {
    "padded": PADDED,
    "data": PADDED,
    "basis": BASIS,
    "n_states": 4,
    "n_components": 2,
    "state_weights": np.ones(4),
    "reference": np.zeros((2, 4, 5)),
    "counts": np.ones((3, 6)),
    "G": np.eye(20),
    "F": np.ones((4, 5, 5)),
    "noise": np.ones((4, 5)),
    "generator": GENERATOR,
    "misclassification": np.eye(4),
    "log_emissions": np.zeros((6, 7, 4)),
    "initial": np.ones(4) / 4,
    "parameters": MIXTURE,
}
TIMES = {"hidden_states": np.tile(np.arange(7.0), (6, 1)), "state_probabilities": np.ones(3)}
NAMES = [name for name in kernels.__all__ if name != "MixtureParameters"]


def arguments_of(name):
    parameters = inspect.signature(getattr(kernels, name)).parameters
    everything = ARGUMENTS | {"times": TIMES.get(name)}
    return {parameter: everything[parameter] for parameter in parameters if parameter in everything}


def refusal(name, **changed):
    with pytest.raises(cf.DataError) as caught:
        getattr(kernels, name)(**arguments_of(name) | changed)
    return str(caught.value)


def misshapen(array, free_axes):
    """The array with an axis more, and with each axis that others settle cut to 1, which would broadcast, or longer."""
    yield array[None, None, None]
    for axis in set(range(array.ndim)) - set(free_axes):
        yield array.take([0], axis)
        yield np.concatenate([array, array.take([0], axis)], axis)


@pytest.mark.parametrize("name", NAMES)
def test_each_axis_of_each_array_is_checked(name):
    free_axes = {"counts": [0], "misclassification": [1], "times": [0] if name == "state_probabilities" else []}
    for parameter, argument in arguments_of(name).items():
        if isinstance(argument, np.ndarray):
            for array in misshapen(argument, free_axes.get(parameter, [])):
                assert f"{parameter} has shape {array.shape}" in refusal(name, **{parameter: array})
        elif isinstance(argument, tuple):
            for field, field_array in argument._asdict().items():
                for array in misshapen(field_array, []):
                    message = refusal(name, **{parameter: argument._replace(**{field: array})})
                    assert f"{parameter}.{field} has shape {array.shape}" in message


def test_a_message_names_the_arguments_their_shapes_and_what_is_expected():
    epochs = cf.Padded(np.tile(np.linspace(0, 1, 21), (10, 1)), np.full((10, 20, 4), 0.25), np.ones(10))
    assert refusal("basis_integrals", padded=epochs) == (
        "padded.states has shape (10, 20, 4), while padded.times has shape (10, 21) and n_states is 4. Give "
        "padded.states the shape (path=10, record=21) or (path=10, record=21, state=4). Each time needs a state. For "
        "the edges of epochs, repeat the last state at the closing time."
    )


def with_short_states(packed):
    return replace(packed, buckets=tuple(paths._replace(states=paths.states[:, 1:]) for paths in packed.buckets))


@pytest.mark.parametrize(
    ("name", "changed", "expected"),
    [
        ("moments", {"padded": SOFT, "n_states": 3}, "n_states is 3"),
        ("moments", {"padded": with_short_states(PATHS.pack())}, "padded.buckets[0].states has shape"),
        ("moments", {"padded": jax.tree.map(lambda field: field[:0], PADDED)}, "No axis may be empty"),
        ("moments", {"padded": PADDED._replace(states=PADDED.states / 1)}, "as integers"),
        ("moments", {"padded": PATHS}, "paths.pad() or paths.pack()"),
        ("moments", {"basis": cf.BSpline(5)}, "basis.bind"),
        ("moments", {"n_states": 3}, "padded holds state number 3, while n_states is 3"),
        ("markov_statistics", {"padded": PATHS.pack(), "n_states": 3}, "holds state number 3"),
        ("encode", {"n_components": 21, "reference": None}, "4 and the basis has 5 functions. Give 1 to 20."),
        ("encode", {"reference": MIXTURE}, "reference is a MixtureParameters. Give an array of shape (component=2,"),
        ("mfpca", {"n_components": 0}, "n_components is 0"),
        ("top_eigenpairs", {"n_components": 21}, "G has shape (20, 20). Give 1 to 20."),
        ("top_eigenpairs", {"noise": np.ones((5, 4))}, "noise the shape (state=4, basis=5) or (feature=20)"),
        ("bootstrap", {"data": PATHS.pack(), "counts": np.ones((3, 5))}, "(resample, path=6)"),
        ("hidden_states", {"generator": np.ones((5, 4, 4))}, "(path=6, from=4, to=4)"),
        ("visit_log_likelihood", {"generator": np.ones((6, N_RECORDS, 4, 4))}, "from one record to the next"),
        ("visit_log_likelihood", {"padded": PATHS.pack(), "generator": np.ones((5, 4, 4))}, "(path=6, from=4, to=4)"),
        ("visit_log_likelihood", {"misclassification": np.ones((4, 3))}, "holds state number 3"),
        ("visit_log_likelihood", {"exact_states": [4]}, "exact_states holds state number 4"),
        ("em", {"parameters": MIXTURE._replace(shapes=(PIECES[0], PIECES[1][..., :1]))}, "state=4, bin=3)"),
        ("em", {"parameters": tuple(MIXTURE)}, "Give a MixtureParameters"),
    ],
)
def test_other_arguments_that_do_not_fit_are_named(name, changed, expected):
    assert expected in refusal(name, **changed)


def test_the_checks_hold_under_jit_and_vmap():
    def integrals(weights):
        return kernels.basis_integrals(PADDED._replace(weights=weights), BASIS, 4)

    assert jax.eval_shape(jax.vmap(integrals), np.ones((3, 6))).shape == (3, 6, 4, 5)
    with pytest.raises(cf.DataError, match=re.escape("padded.weights has shape (1,)")):
        jax.jit(jax.vmap(integrals))(np.ones((6, 1)))


@pytest.mark.usefixtures("x64")
def test_rates_that_all_paths_share_may_change_from_one_interval_to_the_next():
    by_interval = GENERATOR * np.arange(1, N_RECORDS)[None, :, None, None]
    expected = kernels.visit_log_likelihood(by_interval.repeat(6, axis=0), PADDED)
    assert_close(kernels.visit_log_likelihood(by_interval, PADDED), expected)
