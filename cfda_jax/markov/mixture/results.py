"""What a fitted mixture holds, and what follows from that alone: its attributes, its errors and simulated paths."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.cohort_size import CohortSize, EffectiveSize
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import RandomState, States
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, require_rereadable
from cfda_jax.errors import DataError
from cfda_jax.estimator.model import Model
from cfda_jax.kernels.markov.em.coordinates import to_point
from cfda_jax.kernels.markov.mixture import MixtureParameters, piecewise_starts
from cfda_jax.markov.counts import Counts, pooled_counts
from cfda_jax.markov.mixture.information import MixtureUncertainty, mixture_uncertainty, parameter_errors
from cfda_jax.markov.mixture.likelihood import Likelihood, SojournModel
from cfda_jax.markov.mixture.membership import Membership
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw
from cfda_jax.markov.mixture.solvers import parameter_space
from cfda_jax.markov.mixture.visits import VisitMixture
from cfda_jax.markov.observation import Observation
from cfda_jax.markov.sandwich import in_error_units, kind_of_errors
from cfda_jax.simulate.chains import markov_mixture


class MixtureDiagnostics(NamedTuple):
    """What tells how far a mixture's clusters and its law of the sojourns can be trusted."""

    bic_of_one: float | None
    """The BIC of a single cluster, if one was fitted."""
    misfit: str | None
    """A sentence on how the law misses the sojourns, if it does."""
    exits: np.ndarray | None
    """The expected exits from each state, of shape (cluster, state). Visits and files of earlier formats have none."""
    instant_length: float
    """The length that is taken for a sojourn that lasts no time."""


class MixtureResults(Model):
    """The part of `MarkovMixture` that reads its fitted attributes."""

    compute: Compute | None
    membership: str | None
    missing: str
    errors: str

    sojourn_: str
    states_: States
    n_paths_: int
    initial_: pd.Series
    weights_: np.ndarray
    transition_matrices_: np.ndarray
    rates_: np.ndarray
    shapes_: Any
    selection_: pd.DataFrame
    log_likelihood_trace_: np.ndarray
    errors_: str | None
    """It is None in the files of earlier formats, whose models took weights without a design as frequencies."""
    _observation: Observation
    _membership: Membership | None
    _visits: VisitMixture | None
    """What a fit to visits keeps besides. It is None after a fit to exact times."""
    _bic_of_one: float | None
    _misfit: str | None
    _exits: np.ndarray | None
    _instant_length: float

    @property
    def n_clusters_(self) -> int:
        return len(self.weights_)

    @property
    def n_iter_(self) -> int:
        return len(self.log_likelihood_trace_)

    @property
    def observation_(self) -> str:
        return self._observation.kind

    @property
    def observation_scheme_(self) -> Observation:
        """How the records were taken: as exact times or as visits, with any grid and exactly timed states inferred."""
        check_is_fitted(self)
        return self._observation

    @property
    def parameters_(self) -> MixtureParameters:
        return MixtureParameters(self.weights_, self.transition_matrices_, self.rates_, self.shapes_)  # type: ignore[arg-type]

    @property
    def mean_sojourns_(self) -> np.ndarray:
        return FittedLaw(self.sojourn_, self.parameters_).means

    @property
    def membership_effects_(self) -> pd.DataFrame:
        check_is_fitted(self)
        if self._membership is None:
            raise AttributeError("membership_effects_ needs a model with covariates in membership=.")
        return self._membership.effects

    @property
    def formula_terms_(self) -> Terms | None:
        """The formula of `membership` as it was fitted, or None if the clusters' odds have no covariates."""
        check_is_fitted(self)
        return self._membership.terms if self._membership else None

    @property
    def diagnostics_(self) -> MixtureDiagnostics:
        """The `bic_of_one` cluster, any `misfit` of the law, the expected `exits` and the `instant_length`."""
        check_is_fitted(self)
        return MixtureDiagnostics(self._bic_of_one, self._misfit, self._exits, self._instant_length)

    def standard_errors(self, paths: Cohort) -> MixtureParameters:
        """Find the standard errors, of the kind that `errors` names, on the paths of the fit.

        What no event informs, such as a jump that a cluster never makes, gets 0. A mixture of visits has kept the
        errors of its fit, and those that are not determined are infinite.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.

        Returns
        -------
        MixtureParameters
            The errors of `weights`, `transition_matrices`, `rates` and `shapes`. With `membership`, the first are those
            of the shares at the mean covariates.
        """
        check_is_fitted(self)
        if self._visits:
            return self._visits.errors
        require_rereadable(paths)
        runner = Runner(replace(self.compute, dtype="float64") if self.compute else None)
        data, _, _ = in_error_units(as_records(paths), self.membership, self.errors)
        cases = self._complete_cases(data)

        def batches() -> Iterable[Records]:
            return (records.in_states(self.states_) for records in batches_of(cases))

        size = EffectiveSize()
        counts = pooled_counts(runner, batches(), size.observe)
        likelihood = self._likelihood(runner, batches, counts, self.formula_terms_)
        slopes = self._membership.log_odds[:, 1:] if self._membership else np.zeros((self.n_clusters_, 0))
        uncertainty = self._uncertainty(likelihood, slopes, self._weighted_as_in_fit(size.result()))
        if uncertainty is None:
            raise DataError(
                "The likelihood of these paths has no strict maximum at the fit, so there are no standard errors.",
                "Give the paths of the fit; if these are they, fit fewer clusters or lower tol.",
            )
        with runner.scope():
            return parameter_errors(uncertainty, self.sojourn_)

    def sample(
        self, n: int, end: ArrayLike | None = None, random_state: RandomState = None, return_labels: bool = False
    ) -> Any:
        """Simulate paths from time 0.

        Parameters
        ----------
        n : int
            The number of paths.
        end : float, array-like or None
            When the paths stop. By default they go on until they are absorbed.
        random_state : int, Generator or None
            The seed of the random draws.
        return_labels : bool
            Whether to return each path's cluster too.

        Returns
        -------
        Trajectories, or (Trajectories, ndarray)
            The simulated cohort, and its clusters if they are asked for.
        """
        check_is_fitted(self)
        return markov_mixture(
            n,
            self.weights_,
            self.transition_matrices_,
            self.rates_,
            end=end,
            initial=self.initial_,
            states=self.states_,
            sojourn=self.sojourn_,
            shapes=self.shapes_,
            random_state=random_state,
            return_labels=return_labels,
        )

    def _headline(self) -> str:
        if self.n_clusters_ == 1:
            return f"{self.n_paths_:,} paths in 1 cluster"
        shares = ", ".join(f"{weight:.1%}" for weight in self.weights_)
        return f"{self.n_paths_:,} paths in {self.n_clusters_} clusters, with the estimated shares {shares}"

    def _complete_cases(self, data: Any) -> Any:
        """Refuse or drop the individuals who lack a covariate of `membership`."""
        return data if self.membership is None else CompleteCases(data, self.membership, self.missing)

    def _weighted_as_in_fit(self, size: CohortSize) -> CohortSize:
        """Give the size of a cohort, with the meaning that its weights had in the fit."""
        if self.errors_ is None and size.design is None:
            return size._replace(scale=1.0, path_scale=1.0)
        return size

    def _likelihood(
        self, runner: Runner, batches: Callable[[], Iterable[Records]], counts: Counts, terms: Terms | None = None
    ) -> Likelihood:
        """Prepare the statistics of some paths under the fitted law."""
        model = SojournModel(
            law=self.sojourn_,
            is_transient=self.rates_.max(axis=0) > 0,
            instant_length=self._instant_length,
            bin_starts=piecewise_starts(self.parameters_),
        )
        return Likelihood(runner, batches, counts, model, terms)

    def _kind_of_errors(self, size: CohortSize) -> str:
        """Decide which errors a cohort gets. For a model from a file of an earlier format, its design says so."""
        errors = kind_of_errors(self.errors, size)
        if self.errors_ is not None or not size.design:
            return errors
        needs_sandwich = size.design.weights == "sampling" or size.units is not None
        return "plain" if needs_sandwich else errors

    def _uncertainty(
        self, likelihood: Likelihood, slopes: Float[np.ndarray, "cluster covariate"], size: CohortSize
    ) -> MixtureUncertainty | None:
        """Find the uncertainty of the fitted mixture on some paths, or give None if it is no maximum for them."""
        parameters = self.parameters_
        if self._membership:  # the coordinates hold the shares at the mean covariates, and not those of the cohort
            parameters = parameters._replace(weights=softmax(self._membership.log_odds[:, 0]))
        space = parameter_space(parameters, self.sojourn_, self._instant_length, tolerance=0, dtype=np.float64)
        point: Any = np.hstack([to_point(parameters), slopes])
        errors = self._kind_of_errors(size)
        with likelihood.runner.scope():
            return mixture_uncertainty(likelihood, point, space, size, errors)
