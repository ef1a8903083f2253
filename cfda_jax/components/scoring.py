"""What fitted components say of the paths of the fit, or of new ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import Scores
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts, records_of
from cfda_jax.components.censored import CensoredPaths
from cfda_jax.components.expected import predicted_scores
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.summary import summarise
from cfda_jax.data.censoring import hides_time, warn_of_missing_cells
from cfda_jax.data.records import Records
from cfda_jax.data.window import require_window
from cfda_jax.engine.compiling import effort_for
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.resident import remembered
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, empty_stream
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.estimator.projection import features_of, project
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.censored import Component
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import Metric, explained_variance
from cfda_jax.occupation.whole_chain import chain_of_whole_paths

# A censored cohort without unknown time keeps the chain of at most so many states, to score later paths that have some.
MAX_FOLLOWED_STATES = 64


def has_unknown_time(records: Records) -> bool:
    return remembered(records, "hides time", None, partial(hides_time, records))


class ComponentScores(ComponentFunctions, ABC):
    compute: Compute | None

    def _check(self, records: Records) -> None:
        """Refuse paths that this model cannot take."""

    @abstractmethod
    def _metric(self) -> Metric:
        """The right-hand side of the eigenproblem, without any smoothing."""

    def _checked_scores(self, records: Records) -> np.ndarray:
        return self._scores(records)

    def _conform(self, records: Records) -> Records:
        """New paths on the model's states, checked."""
        check_is_fitted(self)
        records = self._chains.censored(records) if self._chains else records
        self._check(records)
        warn_of_missing_cells(records)
        require_window(records, self.basis_.window)
        records = records.in_states(self.states_)
        for code in np.flatnonzero(~self._mean.reshape(len(self.states_), -1).any(axis=1)):
            there = (records.codes == code) & (records.next_times > records.times)
            if there.any():
                warn(
                    f"Nobody spent time in state {listing([self.states_[code]])} in the fit, so time in it adds "
                    f"nothing to the scores ({records.name(records.owners_of(there))})."
                )
        return records

    def _scores(self, records: Records) -> np.ndarray:
        if has_unknown_time(records):
            return self._predict(records, order=1)[:, 0]
        runner = Runner(self.compute)
        return project(runner, records, self._projection(runner))

    def _followed_chains(self) -> ProductLimit:
        chains = self._chains or chain_of_whole_paths(self._occupancy, self.states_, self._weight)
        if chains is None:
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot score paths with unknown time.",
                f"Fit it again on paths.censor({end}), with at most {MAX_FOLLOWED_STATES} states.",
                f"Fit it again with --censor {end}.",
            )
        return chains

    def _predict(self, records: Records, order: int) -> np.ndarray:
        """The conditional means and, at order 2, the variances. They are taken in float64."""
        onto = Projection(features_of(self.basis_, len(self.states_), np.dtype(np.float64)), self._mean, self._vectors)
        return predicted_scores(Runner(self.compute), records, self._followed_chains(), onto, order)

    def _errors(self, records: Records) -> np.ndarray:
        if not has_unknown_time(records):
            return np.zeros((len(records), self.n_components_))
        return np.sqrt(self._predict(records, order=2)[:, 1])

    def _is_censored(self, records: Records) -> bool:
        return self.observed_ < 1 or has_unknown_time(records)

    def _censored_influence(self, records: Records, metric: Metric, by_variance: bool | None = None) -> np.ndarray:
        components = [Component(vector, metric, by_variance) for vector in self._vectors]
        return CensoredPaths(Runner(self.compute), records, self.basis_).influence(components, self.eigenvalues_)

    def _each(self, X: Cohorts, result: Callable[[Records], np.ndarray]) -> Scores:
        parts = [(result(self._conform(records)), records.ids) for records in batches_of(as_records(X))]
        if not parts:
            raise empty_stream()
        values, ids = zip(*parts, strict=True)
        return (
            self._labelled(*parts[0])
            if len(parts) == 1
            else self._labelled(np.concatenate(values), ids[0].append(list(ids[1:])))
        )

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
        return self._each(X, self._checked_scores)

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
        return self._each(paths, self._errors)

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
            summary = CensoredPaths(runner, records, self.basis_).summary
        else:
            with runner.progress("Scoring", len(records)) as bar:
                summary = summarise(runner, records, self.basis_, bar)
        return float(
            runner.run(
                explained_variance,
                self._vectors,
                summary.sums,
                self._features(runner),
                self._metric(),
                effort=effort_for(self.G_.size),
            )
        )
