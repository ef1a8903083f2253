"""Applies fitted components to paths, which may be new and may have unknown time."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts, records_of
from cfda_jax.components.censored import summarise_censored
from cfda_jax.components.censored_cohort import CensoredCohort
from cfda_jax.components.censored_influence import influence_under_censoring
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.summary import summarise
from cfda_jax.data.aliases import Scores
from cfda_jax.data.censoring import hides_time
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.records import Records
from cfda_jax.data.window import require_window
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import empty_stream
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.estimator.projection import cached_features, project
from cfda_jax.follow_up.expected import predicted_scores
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.influence import Component
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import Metric, explained_variance
from cfda_jax.occupation.whole_chain import chain_of_whole_paths

# A censored cohort that has no unknown time keeps its chain, to score later paths that have some, unless it has more
# states than this.
MAX_CHAIN_STATES = 64


def has_unknown_time(records: Records) -> bool:
    """Tell whether any path is unobserved during some of the window."""
    return cached_if_resident(records, "hides time", None, partial(hides_time, records))


class ComponentScores(ComponentFunctions, ABC):
    """The methods of a fitted encoding or MFPCA that take paths."""

    compute: Compute | None

    @abstractmethod
    def _unsmoothed_metric(self) -> Metric:
        """Give the right-hand side of the eigenproblem, without any smoothing."""

    def _check_paths(self, records: Records) -> None:
        """Raise if this model cannot take these paths."""

    def _check_scores(self, records: Records, scores: np.ndarray) -> None:
        """Warn if the scores that `transform` is about to give cannot be trusted."""

    def transform(self, X: Cohorts) -> Scores:
        """Score the individuals of the fit, or new ones.

        A path with unknown time gets its expected score, given what was seen. These vary less than the eigenvalues.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual, component)
            The scores.
        """

        def checked_scores(records: Records) -> np.ndarray:
            scores = self._scores(records)
            self._check_scores(records, scores)
            return scores

        return self._map_batches(checked_scores, X)

    def score_errors(self, paths: Cohorts) -> Scores:
        """Measure how far the scores of paths with unknown time may be from those that the whole paths would have.

        Parameters
        ----------
        paths : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual, component)
            The conditional standard deviations under a Markov chain, which are 0 for a whole path. They can be too
            small by a fifth if the paths have memory, as when some people move much faster than others.
        """
        return self._map_batches(self._score_errors, paths)

    def score(self, X: Cohorts, y: object = None) -> float:
        """Measure the variance that the components explain in some paths, so that a search can compare models.

        Parameters
        ----------
        X : Trajectories or events table
            The cohort.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        float
            The variance. On the paths of the fit it is the sum of the eigenvalues.
        """
        runner = Runner(self.compute)
        records = self._conform(records_of(X))
        if has_unknown_time(records):
            summary = summarise_censored(CensoredCohort(runner, records, self.basis_)).summary
        else:
            with runner.progress("Scoring", len(records)) as bar:
                summary = summarise(runner, records, self.basis_, bar)
        metric = self._unsmoothed_metric()
        return float(runner.run(explained_variance, self._vectors, summary.sums, self._features(runner), metric))

    def _conform(self, records: Records) -> Records:
        """Check new paths, and put them on the model's states."""
        check_is_fitted(self)
        records = as_modelled(records)
        if self._chains:
            records = self._chains.censored(records)
        self._check_paths(records)
        require_window(records, self.basis_.window)
        records = records.in_states(self.states_)
        self._warn_of_unvisited_states(records)
        return records

    def _warn_of_unvisited_states(self, records: Records) -> None:
        """Warn of paths that spend time in a state in which nobody did in the fit."""
        for code in np.flatnonzero(~self._is_visited):
            is_stay = (records.codes == code) & (records.next_times > records.times)
            if is_stay.any():
                warn(
                    f"Nobody spent time in state {listing([self.states_[code]])} in the fit, so time in it adds "
                    f"nothing to the scores ({records.name(records.owners_of(is_stay))})."
                )

    def _map_batches(self, function: Callable[[Records], np.ndarray], data: Cohorts) -> Scores:
        """Apply a function that gives a row for each path to each batch, and join and label the rows."""
        rows = []
        ids = []
        for records in batches_of(as_records(data)):
            rows.append(function(self._conform(records)))
            ids.append(records.ids)
        if not rows:
            raise empty_stream()
        if len(rows) == 1:
            return self._labelled(rows[0], ids[0])
        return self._labelled(np.concatenate(rows), ids[0].append(ids[1:]))

    def _scores(self, records: Records) -> Float[np.ndarray, "path component"]:
        """Compute the scores of conformed paths, or their conditional means if some time is unknown."""
        if has_unknown_time(records):
            return self._score_moments(records, order=1)[:, 0]
        runner = Runner(self.compute)
        return project(runner, records, self._projection(runner))

    def _score_errors(self, records: Records) -> Float[np.ndarray, "path component"]:
        if not has_unknown_time(records):
            return np.zeros((len(records), self.n_components_))
        variances = self._score_moments(records, order=2)[:, 1]
        return np.sqrt(variances)

    def _score_moments(self, records: Records, order: int) -> Float[np.ndarray, "path moment component"]:
        """Compute the scores' conditional means and, at order 2, their variances. They are taken in float64."""
        features = cached_features(self.basis_, len(self.states_), np.dtype(np.float64))
        projection = Projection(features, self._mean, self._vectors)
        return predicted_scores(Runner(self.compute), records, self._require_chains(), projection, order)

    def _kept_chains(self) -> ProductLimit | None:
        """Give the chains of a censored fit, or else that of the whole paths if the model has kept their jumps."""
        return self._chains or chain_of_whole_paths(Runner(self.compute), self._occupancy, self.states_, self._weight)

    def _require_chains(self) -> ProductLimit:
        """Give the chains by which unknown time is filled, or raise if the model has kept none."""
        chains = self._kept_chains()
        if chains is None:
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot score paths with unknown time.",
                f"Fit it again on paths.censor({end}), with at most {MAX_CHAIN_STATES} states.",
                f"Fit it again with --censor {end}.",
            )
        return chains

    def _involves_censoring(self, records: Records) -> bool:
        """Tell whether the fit or these paths have unknown time."""
        return self.observed_ < 1 or has_unknown_time(records)

    def _censored_influence(
        self, records: Records, metric: Metric, by_variance: bool | None = None
    ) -> Float[np.ndarray, "path component"]:
        """Compute `influence` through the estimator for censored paths. `by_variance` is as in `Component`."""
        components = [Component(vector, metric, by_variance) for vector in self._vectors]
        return influence_under_censoring(Runner(self.compute), records, self.basis_, components, self.eigenvalues_)
