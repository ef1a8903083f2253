"""The strengths of a predictor's penalties: those that were given, or those that cross-validation chooses."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.errors import DataError, show
from cfda_jax.kernels.linear.ridge import RidgeAxes

AUTO = "auto"
# "auto" tries these multiples of the total variance of the paths, from the strongest down.
RELATIVE_PENALTIES = np.logspace(2, -7, 19)
# The jumps' penalty is sought among these multiples of the total variance of their features.
RELATIVE_JUMP_PENALTIES = np.logspace(1, -5, 13)
JUMPS_OFF = np.inf
# The jumps are used if they raise the held-out log-likelihood by so much, which is Akaike's price for one more choice.
LEAST_JUMP_GAIN = 1.0
# Features whose variance is below this share of their mean square are the same for everyone.
LEAST_RELATIVE_VARIANCE = 1e-6


def check_penalty(penalty: Any) -> None:
    """Raise unless a model's `penalty` argument is "auto", or a finite number of 0 or more."""
    is_auto = isinstance(penalty, str) and penalty == AUTO
    if not is_auto and not is_finite_nonnegative(penalty):
        raise DataError(f"penalty is {show(penalty)}.", 'Give "auto", or a finite number of 0 or more.')


def check_jumps(jumps: Any) -> None:
    """Raise unless a model's `jumps` argument is a truth value."""
    if not isinstance(jumps, bool | np.bool_):
        raise DataError(f"jumps is {show(jumps)}.", "Give True or False.")


def is_finite_nonnegative(number: Any) -> bool:
    """Tell whether this is a finite number of 0 or more. A truth value is none."""
    is_number = isinstance(number, Real) and not isinstance(number, bool)
    return is_number and 0 <= number < np.inf


def penalty_unit(axes: RidgeAxes) -> float:
    """Give the total variance of V, by which a penalty is measured. It is 1 if the paths differ only in their jumps."""
    return float(axes.variances.sum()) or 1.0


def candidate_penalties(penalty: float | str, axes: RidgeAxes) -> Float[np.ndarray, " penalty"]:
    """List the strengths to try for a model's `penalty` argument, from the strongest down."""
    if penalty == AUTO:
        return RELATIVE_PENALTIES * penalty_unit(axes)
    return np.array([float(penalty)])


def candidate_jump_penalties(moments: Float[np.ndarray, "design design"], n_base: int) -> Float[np.ndarray, " penalty"]:
    """List the strengths to try for the jumps, given the mean of d d'. There are none if all paths jump alike."""
    mean_square = np.trace(moments[n_base:, n_base:])
    variance = mean_square - np.square(moments[0, n_base:]).sum()
    if variance <= LEAST_RELATIVE_VARIANCE * mean_square:
        return np.empty(0)
    return RELATIVE_JUMP_PENALTIES * variance


class Penalty(NamedTuple):
    """The penalties of a fit."""

    strength: float
    """The factor lambda on the size and the roughness of the effects of time."""
    on_jumps: float = JUMPS_OFF
    """The factor mu on the squares of the jumps' effects."""


def selection_of(candidates: Float[np.ndarray, " penalty"], losses: Float[np.ndarray, " penalty"]) -> pd.Series:
    """Label the held-out losses with the strengths lambda that were tried."""
    return pd.Series(losses, pd.Index(candidates, name="penalty"), name="loss")
