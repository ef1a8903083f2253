"""What a fitted mixture says of each path: its cluster, and its likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax
from sklearn.base import DensityMixin
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.cohort_size import EffectiveSize
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import as_separate_cohort, empty_stream
from cfda_jax.kernels.markov.mixture import LEAST_PROBABILITY
from cfda_jax.markov.assumptions import warn_of_new_jumps
from cfda_jax.markov.counts import batch_counts, require_known_entries
from cfda_jax.markov.mixture.panels import visit_log_densities
from cfda_jax.markov.mixture.results import MixtureResults


class _ScoredPaths(NamedTuple):
    """The log density of each path together with each cluster, and the paths' case weights."""

    log_joint: Float[np.ndarray, "path cluster"]
    weights: Float[np.ndarray, " path"]

    @property
    def log_likelihoods(self) -> Float[np.ndarray, " path"]:
        return logsumexp(self.log_joint, axis=1)


class MixtureScores(DensityMixin, MixtureResults):
    """The part of `MarkovMixture` that scores paths."""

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
        return softmax(self._score_paths(X).log_joint, axis=1)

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
        return self._score_paths(X).log_joint.argmax(axis=1)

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
        return self._score_paths(X).log_likelihoods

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
        scored = self._score_paths(X)
        return float(np.average(scored.log_likelihoods, weights=scored.weights))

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
        size = EffectiveSize()
        scored = self._score_paths(X, size.observe)
        with as_separate_cohort():
            weights = scored.weights * self._weighted_as_in_fit(size.result()).scale
        n_parameters = self.selection_.loc[self.n_clusters_, "n_parameters"]
        return float(-2 * weights @ scored.log_likelihoods + n_parameters * np.log(weights.sum()))

    def _score_paths(self, X: Cohorts, observe: Callable[[Records], None] = lambda records: None) -> _ScoredPaths:
        """Score the paths of all batches. `observe` sees each batch on the way."""
        check_is_fitted(self)
        runner = Runner(self.compute)
        log_joints, weights = [], []
        for batch in batches_of(self._observation.fill_in(as_records(X))):
            records = batch.in_states(self.states_)
            log_joint = self._log_joint_without_covariates(runner, records)
            if self._membership:
                design = self._membership.terms.of_paths(records)
                log_joint += self._membership.log_priors(design) - np.log(self.weights_)
            log_joints.append(log_joint)
            weights.append(records.weights)
            observe(records)
        if not log_joints:
            raise empty_stream()
        return _ScoredPaths(np.concatenate(log_joints), np.concatenate(weights))

    def _log_joint_without_covariates(self, runner: Runner, records: Records) -> Float[np.ndarray, "path cluster"]:
        """Score one batch, with the clusters' shares as everyone's prior."""
        if self._visits:
            jumps, log_rates = self._visits.jumps, self._visits.log_rates
            return visit_log_densities(runner, records, jumps, log_rates, np.log(self.weights_))
        require_known_entries(records, self.sojourn_)
        # Paths of weight 0 are scored too, so their jumps must be counted.
        are_all_counted = records.n_counted == len(records)
        counts = batch_counts(runner, records if are_all_counted else replace(records, weights=np.ones(len(records))))
        is_never_made = self.transition_matrices_.max(axis=0) <= 2 * LEAST_PROBABILITY
        warn_of_new_jumps(records, (counts.jumps > 0) & is_never_made)
        likelihood = self._likelihood(runner, lambda: [records], counts)
        return likelihood.joint_log_densities(records, self.parameters_)
