"""Log rates that are linear in covariates, and their errors."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.arrays import ratio
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.columns import label_index
from cfda_jax.errors import DataError
from cfda_jax.kernels.rates import MAX_LOG_RATE
from cfda_jax.markov.chain.intervals import Jumps
from cfda_jax.markov.newton import Uncertainty


class Rates(NamedTuple):
    jumps: Jumps
    terms: Terms
    coefficients: Float[np.ndarray, "jump column"]
    """Of the scaled columns."""
    uncertainty: Uncertainty

    def at(self, covariates: Any) -> Float[np.ndarray, " column"]:
        """The scaled columns of one individual. None stands for 0 in all the formula's columns."""
        if covariates is None:
            return self.terms.to_user_units[0]
        columns = self.terms.of_table(covariates)
        if len(columns) != 1:
            raise DataError(
                f"There are {len(columns):,} rows of covariates.", 'Give one value for each, such as {"age": 40}.'
            )
        return columns[0]

    def gradients(self, columns: Float[np.ndarray, "*batch column"]) -> Float[np.ndarray, "jump *batch parameter"]:
        """Of each jump's coefficients times these columns."""
        return np.einsum("jk,...c->j...kc", np.eye(len(self.coefficients)), columns).reshape(
            len(self.coefficients), *columns.shape[:-1], -1
        )


def rate_errors(
    rates: Rates,
) -> tuple[Float[np.ndarray, "from to"], Float[np.ndarray, "from to"], Float[np.ndarray, " state"]]:
    """At covariates 0: of the jumps' rates, of their probabilities, and of the rates of leaving."""
    jumps, uncertainty, columns = rates.jumps, rates.uncertainty, rates.at(None)
    flows, gradients = np.exp((rates.coefficients @ columns).clip(max=MAX_LOG_RATE)), rates.gradients(columns)
    leaving = (jumps.origins == np.arange(len(jumps.states))[:, None]) * flows
    shares = ratio(leaving, leaving.sum(axis=1, keepdims=True))
    own, of_exits = shares.sum(axis=0), shares @ gradients

    def scaled(values: np.ndarray, log_gradients: np.ndarray) -> np.ndarray:
        errors = uncertainty.errors(log_gradients)
        return np.where(np.isinf(errors), np.inf, values * np.nan_to_num(errors))

    with np.errstate(over="ignore"):
        return (
            jumps.matrix(scaled(flows, gradients)),
            jumps.matrix(scaled(own, gradients - of_exits[jumps.origins])),
            scaled(leaving.sum(axis=1), of_exits),
        )


def effects_of(rates: Rates) -> pd.DataFrame:
    (states, origins, targets, _), contrasts, names = rates.jumps, rates.terms.to_user_units[1:], rates.terms.names[1:]
    keys = [label_index(states)[own.repeat(len(names))] for own in (origins, targets)]
    index = pd.MultiIndex.from_arrays([*keys, names * len(origins)], names=["from", "to", "term"])
    errors = rates.uncertainty.errors(rates.gradients(contrasts)) if names else np.empty(0)
    return pd.DataFrame(
        {"estimate": (rates.coefficients @ contrasts.T).ravel(), "standard_error": errors.ravel()}, index
    )
