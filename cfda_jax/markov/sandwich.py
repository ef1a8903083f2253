"""Standard errors that hold although individuals differ in ways that a Markov model does not know."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import stats

from cfda_jax.arrays import ratio
from cfda_jax.covariates.cohort_size import CohortSize
from cfda_jax.covariates.groups import GroupAssignment, error_weights, has_frequencies
from cfda_jax.covariates.units import given_unit, with_unit
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.sources import peek_batches
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.follow_up.overview import MAX_GROUPS
from cfda_jax.kernels.folds import Fold
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.counts import initial_weights

ERRORS = ("robust", "model")
# A sandwich of fewer individuals than these is too noisy, and mostly too small.
LEAST_INDIVIDUALS = 30
# Normal scores have a kurtosis of 3, so this is the `_support` of that many individuals.
LEAST_SUPPORT = LEAST_INDIVIDUALS / 3
# Below this share of the model's variance, the scores have cancelled but for rounding.
COLLAPSED = 1e-6
# The sandwich has as many groups as so many numbers leave room for, but no fewer than the least.
MAX_GROUP_NUMBERS = 1 << 24
LEAST_GROUPS = 2000


def in_error_units(data: Any, formula: str | None, errors: str) -> tuple[Any, Label, bool]:
    """Give the data with the unit of their errors, its name, and whether it was inferred from the ids and a formula."""
    leading, data = peek_batches(data)
    given = given_unit(leading).unit
    data, unit = with_unit(data, formula if errors == "robust" else None)
    return data, unit, given is None and unit is not None


def kind_of_errors(asked: str, size: CohortSize) -> str:
    """Settle which errors a cohort gets. However few units there are, the model's errors would ignore them."""
    is_enough = size.n_individuals >= LEAST_INDIVIDUALS if size.units is None else len(size.units) > 1
    return asked if is_enough else "model"


def model_uncertainty(information: np.ndarray, size: CohortSize) -> Uncertainty:
    """Invert an information that was summed with weights of mean 1, for a cohort of this effective size."""
    inverse, flat = Uncertainty.of(information)
    return Uncertainty(inverse / (size.mean_weight * size.path_scale), flat)


def _support(scores: Float[np.ndarray, "group direction"], copies: Float[np.ndarray, " group"]) -> np.ndarray:
    """Estimate how many individuals carry each column, whose squares add up to 1. It is k for an event of k people."""
    return 1 / (scores**4 / copies[:, None]).sum(axis=0)


def _thin_directions(scores: Float[np.ndarray, "group direction"], copies: Float[np.ndarray, " group"]) -> np.ndarray:
    """Find an orthonormal basis of the directions on which only a few individuals have any score.

    Whitened scores that are confined to a few rows stand out as eigenvectors of their fourth moments.
    """
    variances, axes = np.linalg.eigh(scores.T @ scores)
    is_collapsed = variances < COLLAPSED
    whitening = axes[:, ~is_collapsed] / np.sqrt(variances[~is_collapsed])
    whitened = scores @ whitening
    leverages = np.square(whitened).sum(axis=1) / copies
    rotation = np.linalg.eigh((whitened.T * leverages) @ whitened)[1]
    is_thin = _support(whitened @ rotation, copies) < LEAST_SUPPORT
    return np.linalg.qr(np.hstack([axes[:, is_collapsed], whitening @ rotation[:, is_thin]]))[0]


def _widening(n_units: int) -> float:
    """Give the factor of a variance from few units that makes its normal 95% interval as wide as Student's."""
    if n_units >= LEAST_INDIVIDUALS:
        return 1.0
    return n_units / (n_units - 1) * (stats.t.ppf(0.975, n_units - 1) / stats.norm.ppf(0.975)) ** 2


class ScoreGroups(NamedTuple):
    """The group to which each path's score is added, and what multiplies its weight there."""

    groups: Int[np.ndarray, "*path"]
    factors: Float[np.ndarray, "*path"]


class Sandwich:
    """Sums the scores of a cohort by group. In each pass, `assign` sees each batch after `restart`."""

    def __init__(self, size: CohortSize, n_parameters: int) -> None:
        self._size = size
        max_groups = min(MAX_GROUPS, max(LEAST_GROUPS, MAX_GROUP_NUMBERS // max(1, n_parameters)))
        self._assignment = GroupAssignment.for_cohort(max_groups, size.n_paths, size.units)
        self.restart()
        self.n_slots = next_power_of_two(max(self._assignment.n_groups, LEAST_GROUPS))
        """The rows of the kernel's table, which cohorts of many sizes share."""

    def restart(self) -> None:
        self._assign_groups = self._assignment.start_pass(self._size.n_before)
        self._rows = RunningTotal[np.ndarray](np.zeros(self._assignment.n_groups))
        self._individuals = RunningTotal[np.ndarray](np.zeros(self._assignment.n_groups))
        self._first_states = RunningTotal[np.ndarray](np.zeros((self._assignment.n_groups, 1)))

    def assign(self, records: Records) -> ScoreGroups:
        n_groups = self._assignment.n_groups
        # A unit without weight has no group, and adds nothing to any.
        groups = self._assign_groups(records).clip(max=n_groups - 1)
        counts = records.weights > 0
        self._rows.add(np.bincount(groups, counts, n_groups))
        self._individuals.add(np.bincount(groups, records.weights if has_frequencies(records) else counts, n_groups))
        self._first_states.add(initial_weights(records, error_weights(records), groups, n_groups))
        return ScoreGroups(groups, ratio(error_weights(records), records.weights))

    def scores(self, table: HostRows, fold: Fold, inputs: Any, whole: Records | None, key: Hashable) -> np.ndarray:
        """Sum a table whose rows are in these groups. A `whole` cohort on the device keeps it under the key."""
        if whole is None or not whole.on_device:
            return table.total(fold, inputs)
        table.hold_beside(whole, "grouped rows", (key, self._assignment.n_groups))
        scores = table.total(fold, inputs)
        # Rows that were found on the device have not passed through `assign`.
        self.restart()
        self.assign(whole)
        return scores

    def initial_errors(self, initial: Float[np.ndarray, " state"]) -> Float[np.ndarray, " state"]:
        """Compute the errors of the shares that were seen first in each state, whose weights these are."""
        by_group = self._first_states.result() + np.zeros(len(initial))
        deviations = self.centred(by_group - np.outer(by_group.sum(axis=1), initial / initial.sum()))
        return np.sqrt(np.square(deviations).sum(axis=0) * self.widening) / initial.sum()

    def centred(self, scores: Float[np.ndarray, "slot column"]) -> Float[np.ndarray, "group column"]:
        """Trim the kernel's table. Scores times the roots of frequencies have a mean, which groups would square."""
        scores = scores[: self._assignment.n_groups]
        is_pooled = self._size.units is None and self._assignment.n_groups < self._size.n_paths
        return scores - scores.mean(axis=0) if is_pooled else scores

    @property
    def widening(self) -> float:
        return 1.0 if self._size.units is None else _widening(len(self._size.units))

    def plain_uncertainty(self, information: np.ndarray, scores: Float[np.ndarray, "slot parameter"]) -> Uncertainty:
        """Compute H^-1 (sum of s s') H^-1 with no regard for small samples, as the models of earlier files do."""
        inverse, flat = Uncertainty.of(information)
        return Uncertainty(inverse @ scores.T @ scores @ inverse, flat)

    def uncertainty(self, information: np.ndarray, scores: Float[np.ndarray, "slot parameter"]) -> Uncertainty:
        """Compute H^-1 (sum of s s') H^-1, from sums with weights of mean 1.

        The scores of a small level cancel, and those of one individual do so exactly. In such directions the variance
        is at least the model's.
        """
        rows = self._rows.result()
        individuals = self._individuals.result()
        copies = np.where(rows > 0, ratio(individuals, rows), 1)
        model = model_uncertainty(information, self._size)
        variances, axes = np.linalg.eigh(model.covariance)
        n_flat = model.flat.shape[1]
        root = axes[:, n_flat:] * np.sqrt(variances[n_flat:].clip(0))
        # In these coordinates the model's covariance is the identity.
        influences = self.centred(scores) @ root * (self._size.mean_weight * self._size.path_scale)
        covariance = influences.T @ influences * self.widening
        thin = _thin_directions(influences, copies)
        shares, turn = np.linalg.eigh(thin.T @ covariance @ thin)
        shortfall = thin @ turn * np.sqrt((1 - shares).clip(0))
        return Uncertainty(root @ (covariance + shortfall @ shortfall.T) @ root.T, model.flat)
