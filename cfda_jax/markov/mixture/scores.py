"""What a fitted mixture says of each path."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.groups import CohortSize, EffectiveSize
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import as_separate_cohort, empty_stream
from cfda_jax.estimator.model import Model
from cfda_jax.kernels.markov.mixture import LEAST_PROBABILITY, MixtureParameters, bin_starts_of
from cfda_jax.markov.assumptions import warn_of_new_jumps
from cfda_jax.markov.counts import Counts, batch_counts, require_known_entries
from cfda_jax.markov.mixture.likelihood import Likelihood
from cfda_jax.markov.mixture.membership import Membership
from cfda_jax.markov.mixture.panels import visit_log_densities
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw
from cfda_jax.markov.mixture.visits import VisitMixture
from cfda_jax.markov.observation import Observation


class MixtureScores(DensityMixin, Model):
    sojourn_: str
    compute: Compute | None
    states_: States
    weights_: np.ndarray
    transition_matrices_: np.ndarray
    rates_: np.ndarray
    shapes_: Any
    selection_: pd.DataFrame
    _instant_length: float
    _membership: Membership | None
    _visits: VisitMixture | None
    _observation: Observation
    errors_: str | None
    """None in the files of earlier formats, whose models took weights without a design as frequencies."""

    def _as_fitted(self, size: CohortSize) -> CohortSize:
        """Give the size of a cohort, with the meaning that its weights had in the fit."""
        return size._replace(scale=1.0, path_scale=1.0) if self.errors_ is None and size.design is None else size

    def _likelihood(
        self, runner: Runner, batches: Callable[[], Iterable[Records]], counts: Counts, terms: Terms | None = None
    ) -> Likelihood:
        moving = self.rates_.max(axis=0) > 0
        starts = bin_starts_of(self.parameters_)
        return Likelihood(runner, batches, counts, self.sojourn_, moving, self._instant_length, starts, terms)

    def _without_covariates(self, runner: Runner, records: Records) -> np.ndarray:
        if self._visits:
            jumps, log_rates, _ = self._visits
            return visit_log_densities(runner, records, jumps, log_rates, np.log(self.weights_))
        require_known_entries(records, self.sojourn_)
        # Paths of weight 0 are scored too, so their jumps must be counted.
        all_count = records.n_counted == len(records)
        counts = batch_counts(runner, records if all_count else replace(records, weights=np.ones(len(records))))
        warn_of_new_jumps(
            records, (counts.jumps > 0) & (self.transition_matrices_.max(axis=0) <= 2 * LEAST_PROBABILITY)
        )
        data = self._likelihood(runner, list, counts)
        return data.joint_log_densities(records, self.parameters_)

    def _joint(
        self, X: Cohorts, observe: Callable[[Records], None] = lambda records: None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log densities of (path, cluster), and the paths' weights."""
        check_is_fitted(self)
        runner, parts = Runner(self.compute), []
        for records in batches_of(self._observation.fill_in(as_records(X))):
            own = records.in_states(self.states_)
            joint = self._without_covariates(runner, own)
            if self._membership:
                joint += self._membership.log_priors(self._membership.terms.of_paths(own)) - np.log(self.weights_)
            parts.append((joint, own.weights))
            observe(own)
        if not parts:
            raise empty_stream()
        joint, weights = map(np.concatenate, zip(*parts, strict=True))
        return joint, weights

    def predict_proba(self, X: Cohorts) -> np.ndarray:
        """Find each individual's probability of belonging to each cluster.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual, cluster)
            The posterior probabilities.
        """
        return softmax(self._joint(X)[0], axis=1)

    def predict(self, X: Cohorts) -> np.ndarray:
        """Find each individual's most likely cluster.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual,)
            The clusters, counted from 0.
        """
        return self._joint(X)[0].argmax(axis=1)

    def score_samples(self, X: Cohorts) -> np.ndarray:
        """Compute each path's log-likelihood, given its first state.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual,)
            The log-likelihoods.
        """
        return logsumexp(self._joint(X)[0], axis=1)

    def score(self, X: Cohorts, y: object = None) -> float:
        """Measure how well the mixture fits some paths.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        float
            The weighted mean of `score_samples`.
        """
        joint, weights = self._joint(X)
        return float(np.average(logsumexp(joint, axis=1), weights=weights))

    def bic(self, X: Cohorts) -> float:
        """Compute the Bayesian information criterion, of which lower is better.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        float
            -2 log-likelihood + parameters x log(total weight). Sampling weights are first scaled to Kish's size.
        """
        joint, weights = self._joint(X, (size := EffectiveSize()).observe)
        with as_separate_cohort():
            weights = weights * self._as_fitted(size.settle()).scale
        free = self.selection_.loc[self.n_clusters_, "n_parameters"]
        return float(-2 * weights @ logsumexp(joint, axis=1) + free * np.log(weights.sum()))

    @property
    def observation_(self) -> str:
        return self._observation.kind

    @property
    def observation_scheme_(self) -> Observation:
        """How the records were taken: as exact times or as visits, with any grid and exactly timed states inferred."""
        check_is_fitted(self)
        return self._observation

    @property
    def n_clusters_(self) -> int:
        return len(self.weights_)

    @property
    def parameters_(self) -> MixtureParameters:
        return MixtureParameters(self.weights_, self.transition_matrices_, self.rates_, self.shapes_)  # type: ignore[arg-type]

    @property
    def _law(self) -> FittedLaw:
        return FittedLaw(self.sojourn_, self.parameters_)

    @property
    def mean_sojourns_(self) -> np.ndarray:
        return self._law.means
