"""Clustering of paths by a mixture of Markov or semi-Markov chains."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.jump_formulas import formula_variables
from cfda_jax.covariates.terms import Terms, column_products
from cfda_jax.data.aliases import Label, RandomState
from cfda_jax.data.labels import label_index, labels_of
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_of_fit
from cfda_jax.engine.sources import Rereading, batches_of, is_stream, require_rereadable
from cfda_jax.errors import DataError, check_choice, check_count, check_positive, listing, show, warn
from cfda_jax.kernels.markov.em.coordinates import row_offsets
from cfda_jax.kernels.markov.laws import PIECEWISE, SOJOURNS
from cfda_jax.markov.assumptions import checked_follow_up
from cfda_jax.markov.chain.parameters import Structure
from cfda_jax.markov.mixture.cohort import MixtureCohort
from cfda_jax.markov.mixture.membership import fitted_membership
from cfda_jax.markov.mixture.scores import MixtureScores
from cfda_jax.markov.mixture.search import AUTO, MixtureSearch, Settings
from cfda_jax.markov.mixture.selection import (
    Candidates,
    Solution,
    count_jump_rates,
    criteria,
    search_with_best_law,
    warn_of_selection,
)
from cfda_jax.markov.mixture.sojourn_laws import warn_of_open_tails
from cfda_jax.markov.mixture.solvers import SOLVERS, MixtureFit
from cfda_jax.markov.mixture.visits import VisitSearch
from cfda_jax.markov.observation import OBSERVATIONS, Observation, infer_observation
from cfda_jax.markov.sandwich import ERRORS, in_error_units, kind_of_errors

MAX_CLUSTERS = 100
Fit = TypeVar("Fit", bound=Solution)


class _Input(NamedTuple):
    """A cohort that has been checked for a fit."""

    data: Any
    terms: Terms | None
    """The terms of `membership`, or None if it has no covariates."""
    observation: Observation
    unit: Label
    """What the errors take as independent, or None for the paths."""
    is_unit_inferred: bool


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

    _added_later: ClassVar[dict[str, object]] = {
        "_exits": None,
        "_membership": None,
        "_visits": None,
        "sojourn_": None,
        "_bic_of_one": None,
        "_misfit": None,
        "_observation": None,
        "errors_": None,
        "unit_": None,
    }
    _saved: ClassVar[tuple[str, ...]] = (
        "weights_",
        "transition_matrices_",
        "rates_",
        "shapes_",
        "initial_",
        "states_",
        "n_paths_",
        "selection_",
        "log_likelihood_",
        "log_likelihood_trace_",
        "converged_",
        "_instant_length",
        *_added_later,
    )
    _earlier_defaults: ClassVar[dict[str, object]] = {"observation": "exact", "errors": "model"}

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
            # In the files of earlier formats, these are as the parameters name them.
            model.sojourn_ = model.sojourn_ or model.sojourn
            model._observation = model._observation or Observation(model.observation)
        return model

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
        return self._fit(X, with_baseline=False)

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
        return self._fit(X, with_baseline=True)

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

    def _fit(self, X: Cohorts, with_baseline: bool) -> Self:
        self._check_parameters()
        candidates = self._checked_candidates(with_baseline)
        checked = self._checked_input(X)

        self._observation = checked.observation
        if checked.observation.at_visits:
            self._fit_visits(checked, candidates)
        else:
            self._fit_exact_times(checked, candidates)
        self.unit_ = checked.unit if self.errors_ == "robust" else None

        unconverged = self.selection_.index[~self.selection_["converged"]].tolist()
        if unconverged:
            warn(
                f"The fit with {listing(unconverged, 10)} clusters has not converged in {self.max_iter} iterations. "
                "Raise max_iter or tol, or ask for fewer clusters.",
                ConvergenceWarning,
            )
        return self

    def _check_parameters(self) -> None:
        check_choice("sojourn", self.sojourn, (*SOJOURNS, AUTO))
        check_choice("observation", self.observation, OBSERVATIONS)
        check_choice("errors", self.errors, ERRORS)
        check_choice("solver", self.solver, SOLVERS)
        check_count("n_init", self.n_init)
        check_count("max_iter", self.max_iter)
        check_positive("tol", self.tol)

    def _checked_candidates(self, with_baseline: bool) -> Candidates:
        counts: list[Any] = list(self.n_clusters) if isinstance(self.n_clusters, Iterable) else [self.n_clusters]
        if not counts:  # an empty range is refused as it was given
            counts = [self.n_clusters]
        for count in counts:
            check_count("n_clusters", count, most=MAX_CLUSTERS)
        offered = sorted(set(map(int, counts)))
        return Candidates(offered, fitted=sorted({1, *offered}) if with_baseline else offered)

    def _checked_input(self, X: Cohorts) -> _Input:
        data = checked_follow_up(as_records(X), formula_variables(self.membership), "membership")
        data, unit, is_unit_inferred = in_error_units(data, self.membership, self.errors)
        observation, data = infer_observation(data, self.observation)
        if observation.at_visits:
            self._require_exponential()
        data = self._complete_cases(observation.fill_in(data))
        if self.membership is None:
            return _Input(data, None, observation, unit, is_unit_inferred)

        terms = Terms.of(data)
        data = data.whole or data
        terms.refuse_collinear(column_products(terms, batches_of(data)))
        has_covariates = len(terms.names) > 1
        return _Input(data, terms if has_covariates else None, observation, unit, is_unit_inferred)

    def _require_exponential(self) -> None:
        """Raise if the law needs the lengths of the stays, which visits do not show."""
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

    def _choose(self, fits: Mapping[int, Fit], table: pd.DataFrame, candidates: Candidates) -> Fit:
        """Give the offered fit with the lowest BIC, and store the criteria and how it has converged."""
        self._bic_of_one = table["bic"].get(1)
        self.selection_ = table.loc[candidates.offered]
        best = fits[self.selection_["bic"].idxmin()]
        self.log_likelihood_ = best.log_likelihood
        self.log_likelihood_trace_ = best.trace
        self.converged_ = best.converged
        return best

    def _fit_visits(self, checked: _Input, candidates: Candidates) -> None:
        data = checked.data
        require_rereadable(data)
        batches = Rereading(lambda: batches_of(data)) if is_stream(data) else list(batches_of(data))
        structure = Structure(self.allowed, [*labels_of(self.exact_states), *self._observation.exact_states])
        runner = Runner(self.compute)
        seed = seed_of_fit(self.random_state)
        search = VisitSearch(runner, batches, structure, checked.terms, seed, checked.is_unit_inferred)
        problem = search.problem

        # The fits take turns in a thread, so that Ctrl-C need not wait for the compiler.
        tasks = (partial(search.solve, count, self.n_init, self.max_iter, self.tol) for count in candidates.fitted)
        fits = dict(zip(candidates.fitted, runner.map(tasks, n_threads=1), strict=True))
        table = criteria(fits, len(problem.jumps.origins), checked.terms, problem.overview.weight * problem.scale)

        self.errors_ = kind_of_errors(self.errors, problem.size)
        best = self._choose(fits, table, candidates)
        parameters, self._visits, self._membership = search.results(best, self.errors_)
        self.weights_, self.transition_matrices_, self.rates_, self.shapes_ = map(np.asarray, parameters)
        self.sojourn_ = "exponential"
        self.states_ = problem.overview.states
        self.n_paths_ = problem.overview.n_paths
        self.initial_ = pd.Series(search.pooled.initial, label_index(self.states_), name="initial")
        self._instant_length = 1.0
        self._exits = None
        self._misfit = None
        warn_of_selection(self.selection_, misfit=None, is_flexible=False, has_choice=False)

    def _fit_exact_times(self, checked: _Input, candidates: Candidates) -> None:
        runner = Runner(self.compute)
        law = None if self.sojourn == AUTO else self.sojourn
        cohort = MixtureCohort(runner, checked.data, law, self.random_state, checked.terms, checked.is_unit_inferred)
        counts = cohort.counts
        n_rates = count_jump_rates(cohort, self.allowed)

        settings = Settings(self.n_init, self.solver, self.max_iter, self.tol)
        if law is None:
            search = search_with_best_law(cohort, candidates, n_rates, settings)
        else:
            search = MixtureSearch(cohort, law, settings)
        if search.sojourn != "exponential" and counts.instant.any():
            warn(
                f"Sojourns that last no time (weight {counts.instant.sum():,g}) have no {search.sojourn} density. "
                f"They count as {show(counts.instant_length)}, half the shortest that has a length."
            )
        fits = search.solve(candidates.fitted)
        table = criteria(fits, n_rates + search.n_shapes, checked.terms, counts.weight * cohort.scale)

        self.errors_ = kind_of_errors(self.errors, cohort.size)
        best = self._choose(fits, table, candidates)
        parameters: Any = best.parameters  # its arrays are on the host
        self.weights_, self.transition_matrices_, self.rates_, self.shapes_ = parameters
        self.sojourn_ = search.sojourn
        self.states_ = counts.states
        self.n_paths_ = counts.n_paths
        self.initial_ = counts.initial_distribution
        self._instant_length = counts.instant_length
        self._diagnose(search, best)
        self._visits = None
        self._membership = None
        if checked.terms:
            self._store_membership(search, best, checked.terms)

    def _diagnose(self, search: MixtureSearch, best: MixtureFit) -> None:
        """Store how the law misses and how often each state is left, and warn of what casts doubt on the fit."""
        self._misfit = search.misfit(best.parameters)
        is_flexible = self.sojourn in (AUTO, PIECEWISE)
        has_choice = search.cohort.knows_entries
        warn_of_selection(self.selection_, self._misfit, is_flexible=is_flexible, has_choice=has_choice)

        offsets = row_offsets(len(self.states_))
        events = np.asarray(best.counts)
        self._exits = events[:, offsets.rates : offsets.shapes]
        if self.sojourn_ == PIECEWISE:
            factors = self.shapes_.factors
            bin_exits = events[:, offsets.shapes : offsets.shapes + factors[0].size].reshape(factors.shape)
            warn_of_open_tails(best.parameters, bin_exits, self.states_)

    def _store_membership(self, search: MixtureSearch, best: MixtureFit, terms: Terms) -> None:
        """Store the prior's logit. `weights_`, so far the shares at the mean covariates, become the cohort's shares."""
        slopes = np.asarray(best.slopes)
        uncertainty = self._uncertainty(search.likelihood, slopes, search.cohort.size)
        self._membership = fitted_membership(terms, self.weights_, slopes, uncertainty)
        sizes = best.counts[:, 0]
        self.weights_ = np.asarray(sizes / sizes.sum())
