"""The command `compare`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.labels import done_named
from cfda_jax.cli.preparing import changes_times
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import basis_from, compute_from, missing_from
from cfda_jax.cli.speeds import write_speeds
from cfda_jax.cli.summary import json_rows, say_design_unit, table_text
from cfda_jax.cli.tables import curve_times
from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.covariates.columns import is_factor
from cfda_jax.data.time_text import length_text
from cfda_jax.describe.cases import seen_until
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report.content import Content
from cfda_jax.report.phrases import inflected
from cfda_jax.report.speeds import usual_horizon
from cfda_jax.saving.files import save

# A number with so few values is also shown by group.
MAX_NUMBERED_GROUPS = 10


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Regress the states on covariates, and write the tests, the effects and the periods of clear difference."""
    remarks = _take_window(flags, source) if flags.done else ()
    model = StateRegression(
        formula=flags.formula,
        basis=basis_from(flags),
        n_bootstrap=flags.bootstrap,
        random_state=flags.seed,
        compute=compute_from(flags),
        missing=missing_from(flags),
    )
    model.fit(source.data)

    times = curve_times(model.basis_.window)
    effects = {term: _effect_table(model, term, times) for term in model.terms_}
    differences = model.differences()
    results.add_rows("anova.csv", model.anova_)
    if not model.evidence().lacks_totals:
        results.add_rows("totals.csv", model.totals())
    results.add_rows("effects.csv", pd.concat(effects, names=["term"]))
    results.add_rows("differences.csv", differences, index=False)
    save(model, results.draft(MODEL), source.preparation)

    results.say(model.headline_, n_paths=model.n_paths_, n_dropped=model.n_dropped_, states=list(model.states_))
    results.lines += remarks
    results.facts["window"] = list(model.basis_.window)
    say_design_unit(model.unit_, results)
    results.say(table_text(model.anova_, ".6g"), anova=json_rows(model.anova_))
    n_periods = len(differences)
    periods = f"{n_periods} {inflected('period', n_periods)}" if n_periods else "No periods"
    results.say(f"{periods} of clear difference", differences=differences.to_dict("records"))

    speeds = None
    if flags.done:
        cases = source.sample_without_window()
        groupings = _groupings(cases, model.formula_terms_.variables)
        if groupings:
            speeds = write_speeds(flags, cases, done_named(flags.done, cases), groupings, results)
    return Content(source.sample(), regression=model, speeds=speeds, remarks=remarks)


def _take_window(flags: Namespace, source: Input) -> tuple[str, ...]:
    """Censor cases that start together and have no window, and give the remark that says so."""
    cases = source.sample_without_window()
    # This also refuses a misspelt state before the fit.
    horizon = usual_horizon(cases, done_named(flags.done, cases))
    records = records_as_read(cases)
    has_one_end = np.ptp(seen_until(records)) == 0 and np.ptp(records.ends) == 0
    if changes_times(flags) or has_one_end or np.ptp(records.starts) > 0 or np.isnan(horizon):
        return ()
    start = float(records.starts[0])
    source.censor(start, start + horizon)
    return (
        f"The paths are compared over each case's first {length_text(horizon, records.scale)}, after which few are "
        "both open and observed. For another window, give --censor END.",
    )


def _groupings(cases: Trajectories, variables: list[str]) -> list[pd.Series]:
    """Give the covariates of a formula that divide the cases into groups."""
    columns = [values for name, values in cases.covariates.items() if str(name) in variables]
    return [values for values in columns if is_factor(values) or values.nunique() <= MAX_NUMBERED_GROUPS]


def _effect_table(model: StateRegression, term: str, times: np.ndarray) -> pd.DataFrame:
    """Tabulate a term's effect with its error and both bands, with a row for each time and state."""
    curves = {"effect": model.effect(term, times), "standard_error": model.standard_errors(term, times)}
    curves["lower"], curves["upper"] = model.confidence_band(term, times)
    curves["simultaneous_lower"], curves["simultaneous_upper"] = model.confidence_band(term, times, simultaneous=True)
    return pd.DataFrame({name: curve.stack() for name, curve in curves.items()})
