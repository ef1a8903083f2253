"""What fitted components say of the paths of the fit, or of new ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import Scores
from cfda_jax.components.censored import summarise_censored
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.prediction import Prediction, predict
from cfda_jax.components.summary import summarise
from cfda_jax.data.censoring import hides_time, refuse_censored, warn_of_missing_cells
from cfda_jax.data.records import Records
from cfda_jax.data.trajectories import Cohorts, records_of
from cfda_jax.data.window import require_window
from cfda_jax.engine.compiling import effort_for
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, empty_stream
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.estimator.projection import project
from cfda_jax.kernels.spectrum import Metric, explained_variance
from cfda_jax.occupation.losses import Losses
from cfda_jax.occupation.survey import survey_of
from cfda_jax.occupation.whole_chain import chain_of_whole_paths

MAX_FOLLOWED_STATES = 64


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
        if hides_time(records):
            return self._predict(records, with_variances=False).scores
        runner = Runner(self.compute)
        return project(runner, records, self._projection(runner))

    def _predict(self, records: Records, with_variances: bool) -> Prediction:
        chains = self._chains or chain_of_whole_paths(self._occupancy, self.states_, self._weight)
        if chains is None:
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot score paths with unknown time.",
                f"Fit it again on paths.censor({end}), with at most {MAX_FOLLOWED_STATES} states.",
                f"Fit it again with --censor {end}.",
            )
        return predict(Runner(self.compute), records, chains, self.basis_, self._mean, self._vectors, with_variances)

    def _errors(self, records: Records) -> np.ndarray:
        if not hides_time(records):
            return np.zeros((len(records), self.n_components_))
        return np.sqrt(self._predict(records, with_variances=True).variances)

    def _require_whole(self, records: Records, task: str) -> None:
        refuse_censored(records, task)
        if self.observed_ < 1:
            raise DataError(
                f"{task} needs a model of whole paths, and this one's were censored.", "Fit it on whole paths."
            )

    def _each(self, X: Cohorts, result: Callable[[Records], np.ndarray]) -> Scores:
        parts = [(result(self._conform(records)), records.ids) for records in batches_of(X)]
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
            The conditional standard deviations, which are 0 for a whole path.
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
        if hides_time(records):
            survey = survey_of(records, (losses := Losses()).observe)
            summary = summarise_censored(runner, records, survey, self.basis_, losses.log_weights(survey))[0]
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
