"""One continuous-time Markov chain: its parameters, its fit, and what it says of given paths."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.bspline import check_knots
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohort, Cohorts, Trajectories, records_of
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.covariates.changing import at_entry, chain_terms, complete_histories, warn_of_unknown_time
from cfda_jax.covariates.jump_formulas import formula_text, formula_variables
from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.labels import labels_of
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.errors import DataError, check_choice
from cfda_jax.markov.assumptions import checked_follow_up, warn_of_new_jumps
from cfda_jax.markov.chain.fitting import ChainFit, fit_log_linear, fit_plain
from cfda_jax.markov.chain.forecasts import ChainForecasts
from cfda_jax.markov.chain.intervals import IntervalRules
from cfda_jax.markov.chain.misreading import true_state_table
from cfda_jax.markov.chain.parameters import Structure
from cfda_jax.markov.chain.plain import (
    counts_log_likelihood,
)
from cfda_jax.markov.chain.problem import paths_log_likelihood
from cfda_jax.markov.counts import batch_counts
from cfda_jax.markov.observation import OBSERVATIONS, VISITS, Observation, infer_observation
from cfda_jax.markov.sandwich import ERRORS, in_error_units


class MarkovChain(ChainForecasts):
    """Estimate how fast, and where to, individuals move.

    The model is one Markov jump process. Paths may have any lengths. Records are the moments of the jumps, or else
    visits between which anything may have happened. Covariates multiply the rates.

    Parameters
    ----------
    censoring : {"right", "ignore"}
        "right" is maximum likelihood, where a last sojourn that is cut off adds time and no exit. "ignore" counts it as
        complete, as R's cfda does, which overstates the rates. It takes the times as exact, and has the model's errors.
    compute : Compute or None
        The precision, the devices and the memory to use. The counts are always taken in float64.
    formula : str, dict or None
        The covariates, such as "sex + age". Each column has an effect on the log rate of each jump. A dict such as
        `{(1, 2): "age + sex", (1, 4): "age"}` gives each jump its own, and the other jumps none. They may be
        `changing`.
    observation : {"auto", "exact", "visits"}
        Whether a record is the moment of a jump, or a visit at which the state was seen. "auto" takes a table on a
        coarse grid of times as visits, and refuses any other table whose rows mostly repeat their state, unless it is
        a log or has `changing` covariates.
    allowed : list of (from, to) or None
        The jumps that can happen. By default they are between the states that follow one another in the data.
    exact_states : list of labels
        With visits, the states such as death whose records date the jump into them.
    missing : {"raise", "drop"}
        What to do with individuals who lack a covariate. Of one that changes, only the time without a value is dropped.
    change_times : list of float
        Times at which all rates may change. Between them they are constant, and covariates keep their effects.
    misclassification : list of (true, seen) or None
        With visits, the mistakes that can be made in reading a state.
    errors : {"robust", "model"}
        "robust" is the sandwich by individual, which holds although some move faster than others. "model" inverts the
        information, as msm does. A cohort of under 30 gets the model's errors.
    exact_first_visit : bool
        With `misclassification`, whether a path's first visit is taken as rightly read, as in msm's examples.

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
        The share that starts in each state, which is the true one if first visits may be misread.
    log_likelihood_ : float
        That of the paths, given their first states unless these may be misread. Sampling weights are scaled to add
        up to Kish's effective size.
    observation_, errors_ : str
        Whether the records were taken as "exact" or as "visits", and whether the errors are "robust" or the "model"'s.
    unit_ : label, tuple or None
        What the robust errors take as independent, if not the paths: the design's unit, or the part of the id within
        which a covariate is constant.
    profile_ : dict
        The covariates for which the chain forecasts unless it is given others: the mean of each number, and the
        shares of each factor's levels.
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
        "transition_matrix_",
        "rates_",
        "initial_",
        "states_",
        "n_paths_",
        "log_likelihood_",
        "_exits",
        "_ended",
        "_entrant_weight",
        "converged_",
        "_rates",
        "_initial_errors",
        "_window",
        "_observation",
        "errors_",
        "unit_",
        "_covariance",
    )
    _renamed: ClassVar[dict[str, str]] = {"_weight": "_entrant_weight"}
    _added_later: ClassVar[dict[str, object]] = {
        "converged_": True,
        "_rates": None,
        "_initial_errors": None,
        "_window": None,
        "_observation": None,
        "errors_": None,
        "unit_": None,
        "_covariance": None,
    }
    _earlier_defaults: ClassVar[dict[str, object]] = {
        "observation": "exact",
        "errors": "model",
        "exact_first_visit": True,
    }

    def __init__(
        self,
        censoring: str = "right",
        compute: Compute | None = None,
        formula: str | Mapping[tuple[Label, Label], str] | None = None,
        observation: str = "auto",
        allowed: Iterable[tuple[Label, Label]] | None = None,
        exact_states: Iterable[Label] = (),
        missing: str = "raise",
        change_times: Times = (),
        misclassification: Iterable[tuple[Label, Label]] | None = None,
        errors: str = "robust",
        exact_first_visit: bool = False,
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
        self.errors = errors
        self.exact_first_visit = exact_first_visit

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        model = super()._from_saved_fields(fields)
        if fields["fitted"] is not None:
            # Files of earlier formats lack the scheme, which was then what `observation` names.
            model._observation = model._observation or Observation(model.observation)
        return model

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
        requested_observation = self._check_choices()
        change_times = tuple(check_knots(np.atleast_1d(self.change_times), "change_times").tolist())
        runner = Runner(self.compute)
        data = checked_follow_up(as_records(X), formula_variables(self.formula), "formula")
        formula = None if self.formula is None else formula_text(self.formula)
        data, unit, is_unit_inferred = in_error_units(data, formula, self.errors)
        if self.misclassification is None:
            observation, data = infer_observation(data, requested_observation)
        else:
            # Each reading of a state that may be misread counts, so none is filled in.
            observation = VISITS

        is_homogeneous = self.formula is None and not change_times
        has_closed_form = is_homogeneous and not observation.at_visits and self.allowed is None and unit is None
        if has_closed_form:
            fit = fit_plain(runner, data, self.errors, completes_last_sojourns=self.censoring == "ignore")
        else:
            fit = self._fit_log_linear(runner, data, observation, change_times, is_unit_inferred)

        self._store(fit)
        self._observation = observation
        self.unit_ = unit if fit.errors == "robust" else None
        return self

    def _check_choices(self) -> str:
        """Check the parameters that are choices, and give the `observation` that they imply."""
        check_choice("censoring", self.censoring, ("right", "ignore"))
        check_choice("observation", self.observation, OBSERVATIONS)
        check_choice("errors", self.errors, ERRORS)
        check_choice("exact_first_visit", self.exact_first_visit, (False, True))
        if self.misclassification is not None and self.observation == "exact":
            raise DataError(
                "misclassification is for visits.", 'Give observation="visits".', "Give --visits, and no --exact-times."
            )
        if self.observation == "auto" and self.censoring == "ignore":
            return "exact"
        return self.observation

    def _fit_log_linear(
        self,
        runner: Runner,
        data: Any,
        observation: Observation,
        change_times: tuple[float, ...],
        is_unit_inferred: bool,
    ) -> ChainFit:
        """Fit a chain that has no closed form."""
        if self.censoring == "ignore":
            raise DataError(
                'censoring="ignore" does not go with covariates, visits, allowed jumps, periods or a unit.',
                "Leave it out.",
            )
        cases = complete_histories(observation.fill_in(data), self.formula, self.missing)
        terms, columns_by_jump = chain_terms(cases, self.formula)
        is_hidden = self.misclassification is not None
        rules = IntervalRules(
            terms=terms,
            at_visits=observation.at_visits,
            change_times=change_times,
            is_hidden=is_hidden,
            skips_unknown=self.missing == "drop",
            misreads_first=is_hidden and not self.exact_first_visit,
        )
        if rules.skips_unknown:
            warn_of_unknown_time(cases, is_hidden)
        exact_states = [*labels_of(self.exact_states), *observation.exact_states]
        structure = Structure(self.allowed, exact_states, columns_by_jump, self.misclassification)
        return fit_log_linear(runner, cases, rules, structure, self.errors, is_unit_inferred)

    def complete_cases(self, paths: Cohort) -> Trajectories:
        """Keep the individuals whose covariates in the formula are known.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.

        Returns
        -------
        Trajectories
            These individuals, who may be none.
        """
        terms = self._log_linear.terms
        return Trajectories(complete_cases(at_entry(records_of(paths), terms.variables), terms.text))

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
        rates = self._log_linear
        if rates.misclassification is None:
            raise DataError("This model takes each state as it was seen.", "Fit it with misclassification=.")
        runner = Runner(self.compute)
        rules = rates.interval_rules(at_visits=True)
        model = rates.kernel_model(at_visits=True)
        tables = []
        for batch in batches_of(as_records(paths)):
            records = batch.in_states(self.states_)
            for rows in records.slices():
                tables.append(true_state_table(runner, records.take(rows), rules, model))
        return pd.concat(tables)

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
            Their mean log-likelihood, given their first states unless these may be misread.
        """
        check_is_fitted(self)
        runner = Runner(self.compute)
        records = as_modelled(records_of(X)).in_states(self.states_)
        if self._rates is None:
            counts = batch_counts(runner, records)
            warn_of_new_jumps(records, (counts.jumps > 0) & (self._baseline.transition_matrix == 0))
            log_likelihood = counts_log_likelihood(runner, self._baseline, counts)
        else:
            rules = self._rates.interval_rules(self._observation.at_visits, skips_unknown=self.missing == "drop")
            batches = self._observation.fill_in_batch(records)
            log_likelihood = sum(paths_log_likelihood(runner, batch, self._rates, rules) for batch in batches)
        return log_likelihood / records.weights.sum()

    def _headline(self) -> str:
        changes = "changes between visits" if self._observation.at_visits else "jumps"
        headline = f"{self.n_paths_:,} paths, {len(self.states_)} states, {self._exits.sum():,.0f} {changes}"
        if self._rates and self._rates.typical:
            headline += f"; forecasts are for {self._rates.describe(None)}"
        return headline
