"""One continuous-time Markov chain."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import Label, RandomState, Times
from cfda_jax.arrays import ratio
from cfda_jax.basis.bspline import check_knots
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts, Trajectories, records_of
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.covariates.changing import at_entry, chain_terms, complete_histories, warn_of_unknown_time
from cfda_jax.covariates.groups import EffectiveSize, needs_sandwich
from cfda_jax.data.columns import label_index
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.processes import anywhere, listed_in_all
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, peek_in_all
from cfda_jax.errors import DataError, check_choice
from cfda_jax.estimator.frames import by_jump
from cfda_jax.markov.assumptions import Assumptions, warn_of_new_jumps
from cfda_jax.markov.chain.intervals import Reading
from cfda_jax.markov.chain.misreading import Misclassification, true_state_table
from cfda_jax.markov.chain.plain import chain_of, log_likelihood_of_counts, plain_rates
from cfda_jax.markov.chain.problem import RateProblem, Structure, log_likelihood_of
from cfda_jax.markov.chain.rates import Rates, rate_errors
from cfda_jax.markov.chain.results import ChainErrors, ChainResults
from cfda_jax.markov.chain.undetermined import warn_of_undetermined
from cfda_jax.markov.counts import Counts, counts_of, pooled_counts
from cfda_jax.simulate.chains import markov, through_periods


class MarkovChain(ChainResults):
    """Estimate how fast, and where to, individuals move.

    The model is one Markov jump process. Paths may have any lengths. Records are the moments of the jumps, or else
    visits between which anything may have happened. Covariates multiply the rates.

    Parameters
    ----------
    censoring : {"right", "ignore"}
        "right" is maximum likelihood, where a last sojourn that is cut off adds time and no exit. "ignore" counts it as
        complete, as R's cfda does, which overstates the rates.
    compute : Compute or None
        The precision, the devices and the memory to use. The counts are always taken in float64.
    formula : str, dict or None
        The covariates, such as "sex + age". Each column has an effect on the log rate of each jump. A dict such as
        `{(1, 2): "age + sex", (1, 4): "age"}` gives each jump its own, and the other jumps none. They may be
        `changing`.
    observation : {"exact", "visits"}
        Whether a record is the moment of a jump, or a visit at which the state was seen.
    allowed : list of (from, to) or None
        The jumps that can happen. By default they are between the states that follow one another in the data.
    exact_states : list of labels
        With visits, the states such as death whose records date the jump into them.
    missing : {"raise", "drop"}
        What to do with individuals who lack a covariate. Of one that changes, only the time without a value is dropped.
    change_times : list of float
        Times at which all rates may change. Between them they are constant, and covariates keep their effects.
    misclassification : list of (true, seen) or None
        With visits, the mistakes that can be made in reading a state. A path's first state is taken as true.

    Attributes
    ----------
    transition_matrix_ : DataFrame
        The probability of each next state. A state that nobody leaves has a row of zeros.
    rates_ : Series
        The rate at which each state is left.
    generator_ : DataFrame
        The rate of each jump, with minus `rates_` on the diagonal. All three are at covariates 0, in the first
        period.
    initial_ : Series
        The share that starts in each state.
    log_likelihood_ : float
        That of the paths, given their first states.
    states_ : tuple
        The states, in order.
    n_paths_ : int
        The number of individuals.
    generator_errors_ : DataFrame
        The standard errors of `generator_`.
    effects_ : DataFrame
        By from, to and term, the `estimate` of the log hazard ratio and its `standard_error`.
    misclassification_, misclassification_errors_ : DataFrame
        The chance that the row's true state is seen as the column's, and its standard error.
    converged_ : bool
        Whether the Hessian confirms a maximum.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(5000, [[0, 1], [1, 0]], [1.0, 2.0], end=10, random_state=0)
    >>> cf.MarkovChain().fit(paths).rates_.round(1).tolist()
    [1.0, 2.0]
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("transition_matrix_", "rates_", "initial_", "states_", "n_paths_", "log_likelihood_"),
        *("_exits", "_ended", "_weight"),
        *("converged_", "_rates", "_initial_errors", "_window"),
    )
    _added_later: ClassVar[dict[str, object]] = {
        "converged_": True,
        "_rates": None,
        "_initial_errors": None,
        "_window": None,
    }
    _rates: Rates | None
    _initial_errors: np.ndarray | None

    def __init__(
        self,
        censoring: str = "right",
        compute: Compute | None = None,
        formula: str | Mapping[tuple[Label, Label], str] | None = None,
        observation: str = "exact",
        allowed: Iterable[tuple[Label, Label]] | None = None,
        exact_states: Iterable[Label] = (),
        missing: str = "raise",
        change_times: Times = (),
        misclassification: Iterable[tuple[Label, Label]] | None = None,
    ) -> None:
        self.censoring = censoring
        self.compute = compute
        self.formula = formula
        self.observation = observation
        self.allowed = allowed
        self.exact_states = exact_states
        self.missing = missing
        self.change_times = change_times
        self.misclassification = misclassification

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Estimate the chain.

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
        check_choice("censoring", self.censoring, ("right", "ignore"))
        check_choice("observation", self.observation, ("exact", "visits"))
        at_visits = self.observation == "visits"
        change_times = tuple(check_knots(np.atleast_1d(self.change_times), "change_times").tolist())
        is_hidden = self.misclassification is not None
        if is_hidden and not at_visits:
            raise DataError("misclassification is for visits.", 'Give observation="visits" too.', "Give --visits too.")
        runner = Runner(self.compute)
        first, data = peek_in_all(as_records(X))
        is_plain = self.formula is None and self.allowed is None and not at_visits and not change_times
        if is_plain and not anywhere(needs_sandwich(first.design if first else None)):
            self._fit_plain(runner, data)
            return self
        if self.censoring == "ignore":
            raise DataError(
                'censoring="ignore" does not go with covariates, visits, allowed jumps, periods or a design.',
                "Leave it out.",
            )

        cases = complete_histories(data, self.formula, self.missing)
        terms, columns = chain_terms(cases, self.formula)
        assumptions = Assumptions(cases.parsed.variables, takes_exact_times=not at_visits)
        structure = Structure(self.allowed, self.exact_states, columns, self.misclassification)
        reading = Reading(terms, at_visits, change_times, is_hidden, self.missing == "drop")
        if reading.skips_unknown:
            warn_of_unknown_time(cases, is_hidden)
        problem = RateProblem(runner, cases, reading, structure, assumptions.observe)
        fit = problem.solve()
        self._window = problem.overview.window
        assumptions.warn()
        warn_of_undetermined(fit.rates, fit.converged)

        self._rates, self.log_likelihood_, self.converged_, self.n_paths_, initial, self._initial_errors, pairs = fit
        self._exits = self._ended = pairs.sum(axis=1) - np.diag(pairs)
        self.states_ = fit.rates.jumps.states
        self._weight = 1.0
        flows = fit.rates.flows(fit.rates.at(None))[0]
        self._set(ratio(flows, flows.sum(axis=1, keepdims=True)), flows.sum(axis=1), initial)
        return self

    def _set(self, matrix: np.ndarray, rates: np.ndarray, initial: np.ndarray) -> None:
        self.transition_matrix_ = by_jump(matrix, self.states_)
        self.rates_ = pd.Series(rates, label_index(self.states_), name="rate")
        self.initial_ = pd.Series(initial, label_index(self.states_), name="initial")

    def _fit_plain(self, runner: Runner, data: Any) -> None:
        size = EffectiveSize()
        assumptions = Assumptions(())
        windows = []

        def observe(records: Records) -> None:
            windows.append((records.starts.min(initial=np.inf), records.ends.max(initial=-np.inf)))
            size.observe(records)
            assumptions.observe(records)

        counts = pooled_counts(runner, data, observe)
        size.settle()
        assumptions.warn()
        starts, ends = zip(*listed_in_all(windows), strict=True)
        self._window = float(min(starts)), float(max(ends))
        self.states_, self.n_paths_, self._weight = counts.states, counts.n_paths, float(counts.initial.sum())
        self._exits = counts.jumps.sum(axis=1)
        self._ended = self._exits + counts.cut_off * (self.censoring == "ignore")
        self._set(*chain_of(counts, self._ended), counts.initial_law.to_numpy())
        self.log_likelihood_ = self._log_likelihood(runner, counts)
        self.converged_ = True
        self._rates = self._initial_errors = None

    @property
    def _model(self) -> Rates:
        check_is_fitted(self)
        return self._rates or plain_rates(
            self.states_, self._flows(None)[0], self.transition_matrix_.to_numpy() * self._ended[:, None]
        )

    def _flows(self, covariates: Any) -> np.ndarray:
        check_is_fitted(self)
        if covariates is not None and not self.formula:
            raise DataError("The model has no covariates.", "Fit it with formula=, or leave covariates= out.")
        if self._rates is None:
            return (self.transition_matrix_.to_numpy() * self.rates_.to_numpy()[:, None])[None]
        return self._rates.flows(self._rates.at(covariates))

    @property
    def _misclassification(self) -> Misclassification:
        if self._model.misclassification is None:
            raise AttributeError("This needs a model that was fitted with misclassification=.")
        return self._model.misclassification

    @property
    def misclassification_(self) -> pd.DataFrame:
        return by_jump(self._misclassification.matrix, self.states_).rename_axis(index="true", columns="seen")

    @property
    def misclassification_errors_(self) -> pd.DataFrame:
        return by_jump(self._misclassification.errors, self.states_).rename_axis(index="true", columns="seen")

    def _complete(self, records: Records) -> Records:
        """Those whose covariates are known throughout."""
        terms = self._model.terms
        return complete_cases(at_entry(records, terms.variables), terms.text)

    def true_states(self, paths: Cohorts) -> pd.DataFrame:
        """Infer the true state at each visit, from all that was seen of the individual.

        Parameters
        ----------
        paths : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        DataFrame
            By id and time, the state in the `most_likely` sequence, and a column of probabilities for each state.
        """
        rates = self._model
        if rates.misclassification is None:
            raise DataError("This model takes each state as it was seen.", "Fit it with misclassification=.")
        runner = Runner(self.compute)
        batches = (records.in_states(self.states_) for records in batches_of(as_records(paths)))
        parts = (batch.take(rows) for batch in batches for rows in batch.slices())
        return pd.concat(true_state_table(runner, own, rates.reading(True), rates.model(True)) for own in parts)

    def _log_likelihood(self, runner: Runner, counts: Counts) -> float:
        return log_likelihood_of_counts(runner, self.transition_matrix_.to_numpy(), self.rates_.to_numpy(), counts)

    def score(self, X: Cohorts, y: object = None) -> float:
        """Measure how well the chain fits some paths.

        Parameters
        ----------
        X : Trajectories or events table
            The cohort.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        float
            Their mean log-likelihood, given their first states.
        """
        check_is_fitted(self)
        runner, records = Runner(self.compute), records_of(X).in_states(self.states_)
        if self._rates is None:
            counts = counts_of(runner, records)
            warn_of_new_jumps(records, (counts.jumps > 0) & (self.transition_matrix_.to_numpy() == 0))
            return self._log_likelihood(runner, counts) / records.weights.sum()
        reading = self._rates.reading(self.observation == "visits")._replace(skips_unknown=self.missing == "drop")
        return log_likelihood_of(self._rates, records, reading, runner) / records.weights.sum()

    @property
    def generator_(self) -> pd.DataFrame:
        check_is_fitted(self)
        flows = self.transition_matrix_.mul(self.rates_.to_numpy(), axis=0)
        return flows - np.diag(flows.sum(axis=1))

    def standard_errors(self) -> ChainErrors:
        """Find the standard errors, from the Hessian or, for sampling weights and units, from the sandwich.

        Returns
        -------
        ChainErrors
            The errors of `transition_matrix`, `rates` and `initial`.
        """
        check_is_fitted(self)
        matrix, initial = self.transition_matrix_, self.initial_
        if self._rates is not None:
            _, shares, exits = rate_errors(self._rates)
            return ChainErrors(
                by_jump(shares, self.states_),
                pd.Series(exits, initial.index, name="rate"),
                pd.Series(self._initial_errors, initial.index, name="initial"),
            )
        return ChainErrors(
            (matrix * (1 - matrix)).mul(ratio(1, self._exits), axis=0) ** 0.5,
            self.rates_ * np.sqrt(ratio(1, self._ended)),
            (initial * (1 - initial) / self._weight) ** 0.5,
        )

    def sample(
        self, n: int, end: ArrayLike | None = None, random_state: RandomState = None, covariates: Any = None
    ) -> Trajectories:
        """Simulate paths of true states from time 0 or, with `change_times`, from the earliest start of the fit.

        Parameters
        ----------
        n : int
            The number of paths.
        end : float, array-like or None
            When the paths stop. By default they go on until they are absorbed.
        random_state : int, Generator or None
            The seed of the random draws.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. None stands for 0 in all the columns of the formula.

        Returns
        -------
        Trajectories
            The simulated cohort.
        """
        periods = self._flows(covariates)
        if len(periods) > 1:
            starts = self._model.origin + self._model.period_starts
            return through_periods(n, periods, starts, end, self.initial_.to_numpy(), self.states_, random_state)
        (flows,) = periods
        chain = (
            (self.transition_matrix_, self.rates_)
            if covariates is None
            else (ratio(flows, flows.sum(axis=1, keepdims=True)), flows.sum(axis=1))
        )
        return markov(n, *chain, end, self.initial_, self.states_, random_state=random_state)

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states, {self._exits.sum():,.0f} jumps"
