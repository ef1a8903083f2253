"""Standard errors that hold although individuals differ in ways that a Markov model does not know.

The sandwich is H⁻¹ (Σ s s') H⁻¹, where H is the information and s the weighted score of an independent unit. The units
of a large cohort are pooled at random in groups, whose scores serve as well.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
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
from cfda_jax.kernels.markov.louis import ScoreGroups
from cfda_jax.markov.counts import initial_weights_by_group
from cfda_jax.markov.uncertainty import Uncertainty

ERRORS = ("robust", "model")
# A sandwich of fewer individuals than these is too noisy, and mostly too small.
LEAST_INDIVIDUALS = 30
# Normal scores have a kurtosis of 3, so this is the `_support` of that many individuals.
LEAST_SUPPORT = LEAST_INDIVIDUALS / 3
# Below this share of the model's variance, the scores have cancelled but for rounding.
CANCELLED_SHARE = 1e-6
# The sandwich has as many groups as so many numbers leave room for, but no fewer than the least.
MAX_GROUP_NUMBERS = 1 << 24
LEAST_GROUPS = 2000

Information: TypeAlias = Float[np.ndarray, "parameter parameter"]
PaddedScores: TypeAlias = Float[np.ndarray, "slot parameter"]
"""The groups' scores as a kernel gives them, with rows of padding below."""


class DataInUnits(NamedTuple):
    """A cohort or a stream whose design names the unit that its errors take as independent."""

    data: Any
    unit: Label
    """None if the paths are independent."""
    is_inferred: bool
    """Whether the unit was inferred from the ids and a formula, and not given by the user."""


def in_error_units(data: Any, formula: str | None, errors: str) -> DataInUnits:
    """Find the unit of a model's errors. Only robust errors infer one from the formula."""
    leading_batches, data = peek_batches(data)
    named_unit = given_unit(leading_batches).unit
    data, unit = with_unit(data, formula if errors == "robust" else None)
    return DataInUnits(data, unit, is_inferred=named_unit is None and unit is not None)


def kind_of_errors(requested: str, size: CohortSize) -> str:
    """Give the requested kind of errors, or "model" if the cohort is too small for a sandwich."""
    if size.units is None:
        return requested if size.n_individuals >= LEAST_INDIVIDUALS else "model"
    # However few units there are, the model's errors would ignore them.
    return requested if len(size.units) > 1 else "model"


def _effective_weight(size: CohortSize) -> float:
    """Give the number of independent individuals for which a path of the mean weight counts."""
    return size.mean_weight * size.path_scale


def model_uncertainty(information: Information, size: CohortSize) -> Uncertainty:
    """Compute H⁻¹ for a cohort of this effective size, from an information that was summed with weights of mean 1."""
    unscaled = Uncertainty.from_information(information)
    return unscaled._replace(covariance=unscaled.covariance / _effective_weight(size))


def _support(scores: Float[np.ndarray, "group direction"], copies: Float[np.ndarray, " group"]) -> np.ndarray:
    """Estimate how many individuals carry each column, whose squares add up to 1. It is k for an event of k people.

    Each path in a group stands for so many `copies` of itself, which is 1 unless the weights are frequencies.
    """
    return 1 / (scores**4 / copies[:, None]).sum(axis=0)


def _thin_directions(
    scores: Float[np.ndarray, "group direction"], copies: Float[np.ndarray, " group"]
) -> Float[np.ndarray, "direction thin"]:
    """Find an orthonormal basis of the directions on which only a few individuals have any score, or none has.

    Whitened scores that are confined to a few rows stand out as eigenvectors of their fourth moments.
    """
    variances, axes = np.linalg.eigh(scores.T @ scores)
    has_cancelled = variances < CANCELLED_SHARE
    whitening = axes[:, ~has_cancelled] / np.sqrt(variances[~has_cancelled])
    whitened = scores @ whitening

    leverages = np.square(whitened).sum(axis=1) / copies
    _, rotation = np.linalg.eigh((whitened.T * leverages) @ whitened)
    is_thin = _support(whitened @ rotation, copies) < LEAST_SUPPORT

    basis, _ = np.linalg.qr(np.hstack([axes[:, has_cancelled], whitening @ rotation[:, is_thin]]))
    return basis


def _at_least_identity(
    covariance: Float[np.ndarray, "direction direction"], basis: Float[np.ndarray, "direction thin"]
) -> Float[np.ndarray, "direction direction"]:
    """Raise a covariance until its variance is at least 1 in all directions that an orthonormal basis spans."""
    variances, rotation = np.linalg.eigh(basis.T @ covariance @ basis)
    shortfall = (basis @ rotation) * np.sqrt((1 - variances).clip(0))
    return covariance + shortfall @ shortfall.T


def _small_sample_factor(size: CohortSize) -> float:
    """Give the factor of a variance from few units that makes its normal 95% interval as wide as Student's."""
    if size.units is None or len(size.units) >= LEAST_INDIVIDUALS:
        return 1.0
    n_units = len(size.units)
    quantile_ratio = stats.t.ppf(0.975, n_units - 1) / stats.norm.ppf(0.975)
    return n_units / (n_units - 1) * quantile_ratio**2


class Sandwich:
    """The groups in which a cohort's scores are summed, and the errors that follow from these sums.

    A pass over the cohort calls `restart`, and then `assign` for each batch in order.
    """

    def __init__(self, size: CohortSize, n_parameters: int) -> None:
        self._size = size
        groups_with_room = MAX_GROUP_NUMBERS // max(1, n_parameters)
        max_groups = min(MAX_GROUPS, max(LEAST_GROUPS, groups_with_room))
        self._assignment = GroupAssignment.for_cohort(max_groups, size.n_paths, size.units)
        self._n_groups = self._assignment.n_groups
        self.n_slots = next_power_of_two(max(self._n_groups, LEAST_GROUPS))
        """The number of rows in a kernel's table of scores. It is padded, so that many cohorts share a program."""
        self.restart()

    def restart(self) -> None:
        """Begin a pass over the cohort."""
        self._assign_groups = self._assignment.start_pass(self._size.n_before)
        self._paths_by_group = RunningTotal[np.ndarray](np.zeros(self._n_groups))
        self._individuals_by_group = RunningTotal[np.ndarray](np.zeros(self._n_groups))
        # Its one column broadcasts to the number of states, which the first batch brings.
        self._initial_by_group = RunningTotal[np.ndarray](np.zeros((self._n_groups, 1)))

    def assign(self, records: Records) -> ScoreGroups:
        """Assign the paths of the next batch to their groups, and count them there."""
        # A unit without weight has no group, and adds nothing to any.
        groups = self._assign_groups(records).clip(max=self._n_groups - 1)
        is_counted = records.weights > 0
        individuals = records.weights if has_frequencies(records) else is_counted
        score_weights = error_weights(records)
        self._paths_by_group.add(np.bincount(groups, is_counted, self._n_groups))
        self._individuals_by_group.add(np.bincount(groups, individuals, self._n_groups))
        self._initial_by_group.add(initial_weights_by_group(records, score_weights, groups, self._n_groups))
        return ScoreGroups(groups, factors=ratio(score_weights, records.weights))

    def scores(self, rows: HostRows, fold: Fold, inputs: Any, whole: Records | None, key: Hashable) -> PaddedScores:
        """Sum the scores of rows that `assign` puts in groups. A `whole` cohort on the device keeps them by the key."""
        if whole is None or not whole.on_device:
            return rows.total(fold, inputs)
        rows.hold_beside(whole, "grouped rows", (key, self._n_groups))
        scores = rows.total(fold, inputs)
        # Rows that were found on the device have not passed through `assign`.
        self.restart()
        self.assign(whole)
        return scores

    def _centred(self, scores: Float[np.ndarray, "slot column"]) -> Float[np.ndarray, "group column"]:
        """Drop the padding, and centre the scores of pooled paths.

        Scores times the roots of frequencies have a mean that is not 0, and which large groups would square.
        """
        scores = scores[: self._n_groups]
        is_pooled = self._size.units is None and self._n_groups < self._size.n_paths
        return scores - scores.mean(axis=0) if is_pooled else scores

    def initial_errors(self, initial: Float[np.ndarray, " state"]) -> Float[np.ndarray, " state"]:
        """Compute the errors of the shares that were seen first in each state, whose weights these are."""
        observed = self._initial_by_group.result() + np.zeros(len(initial))
        expected = np.outer(observed.sum(axis=1), initial / initial.sum())
        squares = np.square(self._centred(observed - expected)).sum(axis=0)
        return np.sqrt(squares * _small_sample_factor(self._size)) / initial.sum()

    def plain_uncertainty(self, information: Information, scores: PaddedScores) -> Uncertainty:
        """Compute H⁻¹ (Σ s s') H⁻¹ with no regard for small samples, as the models of earlier files do."""
        inverse, flat_directions = Uncertainty.from_information(information)
        return Uncertainty(inverse @ scores.T @ scores @ inverse, flat_directions)

    def uncertainty(self, information: Information, scores: PaddedScores) -> Uncertainty:
        """Compute H⁻¹ (Σ s s') H⁻¹, from sums with weights of mean 1.

        The scores of a small level cancel, and those of one individual do so exactly. In such directions the variance
        is at least the model's.
        """
        n_paths = self._paths_by_group.result()
        n_individuals = self._individuals_by_group.result()
        copies = np.where(n_paths > 0, ratio(n_individuals, n_paths), 1)

        # The sandwich is taken in coordinates in which the model's covariance is the identity.
        model = model_uncertainty(information, self._size)
        variances, axes = np.linalg.eigh(model.covariance)
        n_flat = model.flat_directions.shape[1]
        root = axes[:, n_flat:] * np.sqrt(variances[n_flat:].clip(0))

        influences = (self._centred(scores) @ root) * _effective_weight(self._size)
        covariance = (influences.T @ influences) * _small_sample_factor(self._size)
        covariance = _at_least_identity(covariance, _thin_directions(influences, copies))
        return Uncertainty(root @ covariance @ root.T, model.flat_directions)
