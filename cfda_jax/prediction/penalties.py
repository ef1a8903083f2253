"""The strength of a predictor's penalty: the one that was given, or the one that cross-validation chooses."""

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


def check_penalty(penalty: Any) -> None:
    """Raise unless a model's `penalty` argument is "auto", or a finite number of 0 or more."""
    is_auto = isinstance(penalty, str) and penalty == AUTO
    if not is_auto and not is_finite_nonnegative(penalty):
        raise DataError(f"penalty is {show(penalty)}.", 'Give "auto", or a finite number of 0 or more.')


def is_finite_nonnegative(number: Any) -> bool:
    """Tell whether this is a finite number of 0 or more. A truth value is none."""
    is_number = isinstance(number, Real) and not isinstance(number, bool)
    return is_number and 0 <= number < np.inf


def candidate_penalties(axes: RidgeAxes) -> Float[np.ndarray, " penalty"]:
    """List the strengths to try, from the strongest down."""
    return RELATIVE_PENALTIES * axes.variances.sum()


class Penalty(NamedTuple):
    """The penalty of a fit."""

    strength: float
    """The factor lambda on the size and the roughness of the effects."""
    selection: pd.Series | None = None
    """The held-out loss of each strength that was tried, or None if the strength was given."""

    @classmethod
    def with_least_loss(
        cls, candidates: Float[np.ndarray, " penalty"], losses: Float[np.ndarray, " penalty"]
    ) -> "Penalty":
        """Choose the candidate with the least held-out loss."""
        selection = pd.Series(losses, pd.Index(candidates, name="penalty"), name="loss")
        return cls(float(candidates[np.argmin(losses)]), selection)
