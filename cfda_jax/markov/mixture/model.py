"""Clustering of paths by a mixture of Markov or semi-Markov chains."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohort, Cohorts
from cfda_jax.covariates.cases import Complete
from cfda_jax.covariates.changing import formula_variables
from cfda_jax.covariates.groups import CohortSize, EffectiveSize
from cfda_jax.covariates.terms import Terms, column_products
from cfda_jax.data.aliases import Label, RandomState
from cfda_jax.data.labels import label_index, labels_of
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_of_fit
from cfda_jax.engine.sources import Rereading, batches_of, is_stream, require_rereadable
from cfda_jax.errors import DataError, check_choice, check_count, check_positive, listing, show, warn
from cfda_jax.kernels.markov.em import point_of
from cfda_jax.kernels.markov.laws import PIECEWISE, SOJOURNS
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.markov.assumptions import checked_follow_up
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.chain.jumps import coded_pairs
from cfda_jax.markov.chain.problem import Structure
from cfda_jax.markov.counts import Counts, pooled_counts
from cfda_jax.markov.mixture.information import mixture_uncertainty, parameter_errors
from cfda_jax.markov.mixture.likelihood import Likelihood
from cfda_jax.markov.mixture.membership import membership_of
from cfda_jax.markov.mixture.scores import MixtureScores
from cfda_jax.markov.mixture.search import AUTO, SOLVERS, MixtureData, MixtureSearch, Settings, parameter_space
from cfda_jax.markov.mixture.selection import criteria, search_with_best_law, warn_of_law
from cfda_jax.markov.mixture.sojourn_laws import warn_of_open_tails
from cfda_jax.markov.mixture.solvers import Position
from cfda_jax.markov.mixture.visits import VisitSearch
from cfda_jax.markov.observation import OBSERVATIONS, Observation, infer_observation
from cfda_jax.markov.sandwich import ERRORS, in_error_units, kind_of_errors
from cfda_jax.simulate.chains import markov_mixture

MAX_CLUSTERS = 100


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


class MarkovMixture(MixtureScores):
    """Cluster individuals by how they move.

    Each path comes from one of several chains. Paths may have any lengths, and end by absorption or censoring.

    Parameters
    ----------
    n_clusters : int or iterable of int
        A number of clusters, or several, such as `range(1, 9)`, among which BIC chooses.
    sojourn : {"auto", "exponential", "gamma", "weibull", "lognormal", "piecewise"}
        The law of the time spent in a state. "piecewise" can take any shape: its hazard is constant within bins of
        that time. "auto" keeps the exponential law unless it plainly misses the sojourns of a sample, on which BIC then
        chooses.
    n_init : int
        The number of random starts. They take short runs on a subsample, and the best goes on with all the data.
    solver : {"em", "gradient"}
        Accelerated EM, or L-BFGS.
    random_state : int, Generator or None
        The seed of the random draws.
    max_iter : int
        The most iterations that a fit may take.
    tol : float
        A fit has converged once a step promises less than this in log-likelihood per individual.
    compute : Compute or None
        The precision, the devices and the memory to use.
    membership : str or None
        A formula for the prior log odds of the clusters, such as "sex + age".
    missing : {"raise", "drop"}
        What to do with individuals who lack a covariate.
    observation : {"auto", "exact", "visits"}
        Whether a record is the moment of a jump, or a visit at which the state was seen. "auto" decides as for
        `MarkovChain`. Visits need exponential sojourns, and are always fitted by BFGS.
    allowed : list of (from, to) or None
        The jumps that can happen. By default they are between the states that follow one another in the data.
    exact_states : list of labels
        With visits, the states such as death whose records date the jump into them.
    errors : {"robust", "model"}
        "robust" is the sandwich by individual, and "model" inverts the information. A cohort of under 30 gets the
        model's errors.

    Attributes
    ----------
    weights_ : ndarray of shape (cluster,)
        The share of each cluster, largest first.
    transition_matrices_ : ndarray of shape (cluster, from, to)
        The probability of each next state. A state that nobody leaves has a row of zeros and rate 0.
    rates_, shapes_ : ndarray of shape (cluster, state)
        A sojourn follows SciPy's law with this shape and `scale=1 / rate`. Under the piecewise law the rate is 1 over
        the mean sojourn, and the hazard is the rate times `shapes_.factors[cluster, state, bin]` from the length
        `shapes_.starts[state, bin]` on.
    sojourn_, observation_, errors_ : str
        The law that was fitted, whether the records were taken as "exact" or as "visits", and the kind of errors.
    unit_ : label, tuple or None
        What the robust errors take as independent, if not the paths.
    mean_sojourns_ : ndarray of shape (cluster, state)
        The mean time of a stay.
    parameters_ : MixtureParameters
        The same, as `cf.kernels` take them.
    selection_ : DataFrame
        The log-likelihood, BIC, ICL and convergence for each number of clusters.
    log_likelihood_, log_likelihood_trace_ : float, ndarray
        The log-likelihood at the end, and after each iteration.
    converged_ : bool
        Whether the chosen fit has converged.
    initial_ : Series
        The share that starts in each state.
    states_ : tuple
        The states, in order.
    n_clusters_, n_iter_, n_paths_ : int
        The numbers of clusters, iterations and individuals.
    membership_effects_ : DataFrame
        By cluster and term, the `estimate` of the log odds against cluster 0, and its `standard_error`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov_mixture(2000, [0.7, 0.3], [[0, 1], [1, 0]], [[1, 1], [8, 8]], end=5, random_state=0)
    >>> cf.MarkovMixture(range(1, 4), random_state=0).fit(paths).weights_.round(1)
    array([0.7, 0.3])
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("weights_", "transition_matrices_", "rates_", "shapes_", "initial_", "states_", "n_paths_", "selection_"),
        *("log_likelihood_", "log_likelihood_trace_", "converged_", "_instant_length"),
        *("_exits", "_membership", "_visits", "sojourn_", "_bic_of_one", "_misfit"),
        *("_observation", "errors_", "unit_"),
    )
    _added_later: ClassVar[dict[str, object]] = dict.fromkeys(
        ("_exits", "_membership", "_visits", "sojourn_", "_bic_of_one", "_misfit", "_observation", "errors_", "unit_")
    )
    _earlier_defaults: ClassVar[dict[str, object]] = {"observation": "exact", "errors": "model"}

    _bic_of_one: float | None
    _misfit: str | None

    def __init__(
        self,
        n_clusters: int | Iterable[int] = 2,
        sojourn: str = "auto",
        n_init: int = 10,
        solver: str = "em",
        random_state: RandomState = None,
        max_iter: int = 1000,
        tol: float = 1e-9,
        compute: Compute | None = None,
        membership: str | None = None,
        missing: str = "raise",
        observation: str = "auto",
        allowed: Iterable[tuple[Label, Label]] | None = None,
        exact_states: Iterable[Label] = (),
        errors: str = "robust",
    ) -> None:
        self.n_clusters = n_clusters
        self.sojourn = sojourn
        self.n_init = n_init
        self.solver = solver
        self.random_state = random_state
        self.max_iter = max_iter
        self.tol = tol
        self.compute = compute
        self.membership = membership
        self.missing = missing
        self.observation = observation
        self.allowed = allowed
        self.exact_states = exact_states
        self.errors = errors

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        model = super()._from_saved_fields(fields)
        if fields["fitted"] is not None:
            model.sojourn_ = model.sojourn_ or model.sojourn
            model._observation = model._observation or Observation(model.observation)
        return model

    def _checked_sizes(self) -> list[int]:
        check_choice("sojourn", self.sojourn, (*SOJOURNS, AUTO))
        check_choice("observation", self.observation, OBSERVATIONS)
        check_choice("errors", self.errors, ERRORS)
        check_choice("solver", self.solver, SOLVERS)
        check_count("n_init", self.n_init)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)
        sizes: list[Any] = list(self.n_clusters) if isinstance(self.n_clusters, Iterable) else [self.n_clusters]
        for size in sizes or [self.n_clusters]:
            check_count("n_clusters", size, most=MAX_CLUSTERS)
        return sorted(set(map(int, sizes)))

    def _require_exponential(self) -> None:
        if self.sojourn in ("exponential", AUTO):
            return
        cause = f"Visits do not show how long a stay lasted, which the {self.sojourn} law needs."
        if self.observation == "visits":
            raise DataError(cause, "Leave out sojourn=.", "Leave out --sojourn.")
        raise DataError(
            f"The jumps lie on a coarse grid, as those between visits do. {cause}",
            'Leave out sojourn= to take the records as visits, or give observation="exact" if the times are exact.',
            "Leave out --sojourn to take the records as visits, or give --exact-times if the times are exact.",
        )

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Estimate the chains and their shares.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(X, with_one=False)

    def fit_with_baseline(self, X: Cohorts) -> Self:
        """Fit as `fit` does, and also fit a single cluster, whose BIC is kept in `diagnostics_` for comparison.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        self
            The fitted model. Its number of clusters is still one of `n_clusters`.
        """
        return self._fit(X, with_one=True)

    def _fit(self, X: Cohorts, with_one: bool) -> Self:
        """`with_one` also finds the BIC of a single cluster, with which a report compares the chosen fit."""
        sizes = self._checked_sizes()
        data = checked_follow_up(as_records(X), formula_variables(self.membership), "membership")
        data, unit, is_inferred = in_error_units(data, self.membership, self.errors)
        observation, data = infer_observation(data, self.observation)
        if observation.at_visits:
            self._require_exponential()
        data, terms = self._cases(observation.fill_in(data)), None
        if isinstance(data, Complete):
            terms, data = Terms.of(data), data.whole or data
            terms.refuse_collinear(column_products(terms, batches_of(data)))
            terms = terms if len(terms.names) > 1 else None
        tried = sorted({1, *sizes}) if with_one else sizes
        self._observation = observation
        fit = self._fit_visits if observation.at_visits else self._fit_exact
        fit(data, terms, sizes, tried, is_inferred)
        self.unit_ = unit if self.errors_ == "robust" else None
        if unsettled := self.selection_.index[~self.selection_["converged"]].tolist():
            message = f"The fit with {listing(unsettled, 10)} clusters has not converged in {self.max_iter} iterations."
            warn(f"{message} Raise max_iter or tol, or ask for fewer clusters.", ConvergenceWarning)
        return self

    def _choose(self, solutions: dict[int, Any], table: pd.DataFrame, sizes: list[int]) -> Any:
        """Of the solutions with these sizes, the one with the lowest BIC."""
        self._bic_of_one = table["bic"].get(1)
        self.selection_ = table.loc[sizes]
        best = solutions[self.selection_["bic"].idxmin()]
        self.log_likelihood_ = best.log_likelihood
        self.log_likelihood_trace_ = best.trace
        self.converged_ = best.converged
        return best

    def _fit_visits(
        self, data: Any, terms: Terms | None, sizes: list[int], tried: list[int], is_inferred: bool
    ) -> None:
        require_rereadable(data)
        batches = Rereading(lambda: batches_of(data)) if is_stream(data) else list(batches_of(data))
        structure = Structure(self.allowed, [*labels_of(self.exact_states), *self._observation.exact_states])
        runner = Runner(self.compute)
        search = VisitSearch(runner, batches, structure, terms, seed_of_fit(self.random_state), is_inferred)
        # In a thread, so that Ctrl-C need not wait for the compiler.
        tasks = (partial(search.solve, size, self.n_init, self.max_iter, self.tol) for size in tried)
        solutions = dict(zip(tried, runner.map(tasks, 1), strict=True))
        overview = search.problem.overview
        table = criteria(solutions, len(search.problem.jumps.origins), terms, overview.weight * search.problem.scale)
        self.errors_ = kind_of_errors(self.errors, search.problem.size)
        parameters, self._visits, self._membership = search.results(self._choose(solutions, table, sizes), self.errors_)
        self.weights_, self.transition_matrices_, self.rates_, self.shapes_ = map(np.asarray, parameters)
        self.sojourn_ = "exponential"
        self.states_ = overview.states
        self.n_paths_ = overview.n_paths
        self.initial_ = pd.Series(search.pooled.initial, label_index(overview.states), name="initial")
        self._instant_length = 1.0
        self._exits: np.ndarray | None = None
        self._misfit = None
        warn_of_law(self.selection_, None, is_flexible=False, has_choice=False)

    def _count_choices(self, counts: Counts, leaves: np.ndarray) -> int:
        """The jumps that a cluster has a rate for."""
        if self.allowed is None:
            visited = np.count_nonzero(counts.initial + counts.jumps.sum(axis=0) + counts.times)
            return int(np.count_nonzero(leaves) * (visited - 1))
        allowed = coded_pairs(counts.states, self.allowed, "allowed")
        for before, after in np.argwhere((counts.jumps > 0) & ~allowed)[:1]:
            raise DataError(
                f"State {show(counts.states[before])} is followed by {show(counts.states[after])}, which the allowed "
                "jumps cannot join.",
                "Add this jump to allowed=, or correct these paths.",
                "Add this jump to --allowed, or correct these paths.",
            )
        return int(allowed[leaves].sum())

    def _fit_exact(self, data: Any, terms: Terms | None, sizes: list[int], tried: list[int], is_inferred: bool) -> None:
        cohort = MixtureData(Runner(self.compute), data, self.sojourn, self.random_state, terms, is_inferred)
        counts = cohort.counts
        n_rates = self._count_choices(counts, cohort.rates > 0)
        settings = Settings(self.n_init, self.solver, self.max_iter, self.tol)
        if self.sojourn == AUTO:
            search = search_with_best_law(cohort, sizes, tried, n_rates, settings)
        else:
            search = MixtureSearch(cohort, self.sojourn)
        if search.sojourn != "exponential" and counts.instant.any():
            warn(
                f"Sojourns that last no time (weight {counts.instant.sum():,g}) have no {search.sojourn} density. "
                f"They count as {show(counts.instant_length)}, half the shortest that has a length."
            )
        solutions = search.solve(tried, settings)
        table = criteria(solutions, n_rates + search.n_shapes, terms, counts.weight * cohort.scale)
        self.errors_ = kind_of_errors(self.errors, cohort.size)
        best = self._choose(solutions, table, sizes)
        self.weights_, self.transition_matrices_, self.rates_, self.shapes_ = best.parameters
        self.sojourn_ = search.sojourn
        self.states_ = counts.states
        self.n_paths_ = counts.n_paths
        self.initial_ = counts.initial_distribution
        self._instant_length = counts.instant_length
        self._misfit = search.misfit(best.parameters)
        warn_of_law(self.selection_, self._misfit, self.sojourn in (AUTO, PIECEWISE), cohort.knows_entries)
        size = len(counts.states)
        self._exits, by_shape = np.split(np.asarray(best.counts)[:, 1 + size**2 :], [size], axis=1)
        if self.sojourn_ == PIECEWISE:
            factors = self.shapes_.factors
            warn_of_open_tails(best.parameters, by_shape[:, : factors[0].size].reshape(factors.shape), self.states_)
        self._membership = self._visits = None
        if terms:
            slopes = np.asarray(best.slopes)
            found = self._uncertainty(search.data, slopes, cohort.size)[1]
            self._membership = membership_of(terms, self.weights_, slopes, found)
            self.weights_ = np.asarray(best.counts[:, 0] / best.counts[:, 0].sum())

    def _cases(self, data: Any) -> Any:
        return data if self.membership is None else Complete(data, self.membership, self.missing)

    def _uncertainty(
        self, data: Likelihood, slopes: np.ndarray, size: CohortSize
    ) -> tuple[Position, tuple[np.ndarray, Uncertainty] | None]:
        parameters = self.parameters_
        if self._membership:
            parameters = parameters._replace(weights=softmax(self._membership.log_odds[:, 0]))
        space = parameter_space(parameters, self.sojourn_, self._instant_length, 0, np.float64)
        position = Position(np.hstack([point_of(parameters), slopes]), space)  # type: ignore[arg-type]
        errors = kind_of_errors(self.errors, size)
        # In the files of earlier formats, the design says which errors a model has.
        if self.errors_ is None and size.design and (size.design.weights == "sampling" or size.units is not None):
            errors = "plain"
        with data.runner.scope():
            return position, mixture_uncertainty(data, position, size, errors)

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

    @property
    def n_iter_(self) -> int:
        return len(self.log_likelihood_trace_)

    def fit_predict(self, X: Cohorts, y: object = None) -> np.ndarray:
        """Fit the mixture, and cluster the same individuals.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        ndarray of shape (individual,)
            The clusters, counted from 0.
        """
        require_rereadable(X)
        return self.fit(X).predict(X)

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

        cases = self._cases(in_error_units(as_records(paths), self.membership, self.errors)[0])
        size, membership = EffectiveSize(), self._membership

        def batches() -> Iterable[Records]:
            return (records.in_states(self.states_) for records in batches_of(cases))

        data = self._likelihood(
            runner, batches, pooled_counts(runner, batches(), size.observe), membership.terms if membership else None
        )
        slopes = membership.log_odds[:, 1:] if membership else np.zeros((self.n_clusters_, 0))
        position, found = self._uncertainty(data, slopes, self._as_fitted(size.settle()))
        if found is None:
            raise DataError(
                "The likelihood of these paths has no strict maximum at the fit, so there are no standard errors.",
                "Give the paths of the fit; if these are they, fit fewer clusters or lower tol.",
            )
        with runner.scope():
            return parameter_errors(position, self.sojourn_, *found)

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
        chains = self.weights_, self.transition_matrices_, self.rates_, end, self.initial_, self.states_
        law: dict[str, Any] = {"sojourn": self.sojourn_, "shapes": self.shapes_}
        return markov_mixture(n, *chains, **law, random_state=random_state, return_labels=return_labels)

    def _headline(self) -> str:
        if self.n_clusters_ == 1:
            return f"{self.n_paths_:,} paths in 1 cluster"
        shares = ", ".join(f"{weight:.1%}" for weight in self.weights_)
        return f"{self.n_paths_:,} paths in {self.n_clusters_} clusters, with the estimated shares {shares}"
