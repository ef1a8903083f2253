"""The command that compares groups."""

from argparse import Namespace

import pandas as pd

from cfda_jax.cli import tables
from cfda_jax.cli.fitting import basis_of, missing_of, say_unit
from cfda_jax.cli.inputs import Input, compute_of
from cfda_jax.cli.results import Results
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.saving.files import save


def compare(flags: Namespace, source: Input, results: Results) -> StateRegression:
    model = StateRegression(
        flags.formula, basis_of(flags), flags.bootstrap, flags.seed, compute_of(flags), missing_of(flags)
    ).fit(source.data)
    times, parts = tables.times_of(model), {}
    for term in model.terms_:
        frames = (
            model.effect(term, times),
            model.standard_errors(term, times),
            *model.confidence_band(term, times),
            *model.confidence_band(term, times, simultaneous=True),
        )
        names = "effect", "standard_error", "lower", "upper", "simultaneous_lower", "simultaneous_upper"
        parts[term] = pd.DataFrame({name: frame.stack() for name, frame in zip(names, frames, strict=True)})
    results.add_rows("anova.csv", model.anova_)
    results.add_rows("effects.csv", pd.concat(parts, names=["term"]))
    results.add_rows("differences.csv", differences := model.differences(), index=False)
    save(model, results.draft("model.cfda"), source.preparation)
    results.say(model.headline_, n_paths=model.n_paths_, n_dropped=model.n_dropped_, states=list(model.states_))
    say_unit(model.unit_, results)
    results.say(model.anova_.to_string(float_format="{:.6g}".format), anova=tables.records(model.anova_))
    count = len(differences)
    results.say(
        f"{count or 'No'} period{'s' * (count != 1)} of clear difference", differences=differences.to_dict("records")
    )
    return model
