"""The command `compare`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import basis_from, compute_from, missing_from
from cfda_jax.cli.summary import json_rows, say_design_unit, table_text
from cfda_jax.cli.tables import curve_times
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report.content import Content
from cfda_jax.report.phrases import inflected
from cfda_jax.saving.files import save


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Regress the states on covariates, and write the tests, the effects and the periods of clear difference."""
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
    results.add_rows("effects.csv", pd.concat(effects, names=["term"]))
    results.add_rows("differences.csv", differences, index=False)
    save(model, results.draft(MODEL), source.preparation)

    results.say(model.headline_, n_paths=model.n_paths_, n_dropped=model.n_dropped_, states=list(model.states_))
    say_design_unit(model.unit_, results)
    results.say(table_text(model.anova_, ".6g"), anova=json_rows(model.anova_))
    n_periods = len(differences)
    periods = f"{n_periods} {inflected('period', n_periods)}" if n_periods else "No periods"
    results.say(f"{periods} of clear difference", differences=differences.to_dict("records"))
    return Content(source.sample(), regression=model)


def _effect_table(model: StateRegression, term: str, times: np.ndarray) -> pd.DataFrame:
    """Tabulate a term's effect with its error and both bands, with a row for each time and state."""
    curves = {"effect": model.effect(term, times), "standard_error": model.standard_errors(term, times)}
    curves["lower"], curves["upper"] = model.confidence_band(term, times)
    curves["simultaneous_lower"], curves["simultaneous_upper"] = model.confidence_band(term, times, simultaneous=True)
    return pd.DataFrame({name: curve.stack() for name, curve in curves.items()})
