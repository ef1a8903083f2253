"""The commands that compare groups and fit a chain."""

from argparse import Namespace

import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.cli import tables
from cfda_jax.cli.fitting import basis_of, compute_of, missing_of
from cfda_jax.cli.inputs import Input, typed_label
from cfda_jax.cli.results import Results
from cfda_jax.data.trajectories import Trajectories
from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.saved import save
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.regression.state_regression import StateRegression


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
    save(model, results.draft("model.cfda"), source.preparation)
    results.say(model._headline(), n_paths=model.n_paths_, n_dropped=model.n_dropped_, states=list(model.states_))
    results.say(model.anova_.to_string(float_format="{:.6g}".format), anova=tables.records(model.anova_))
    return model


def _jump(text: str, paths: Trajectories) -> tuple[Label, Label]:
    """Labels may hold hyphens themselves."""
    splits = [
        (typed_label(text[:place].strip(), paths), typed_label(text[place + 1 :].strip(), paths))
        for place, letter in enumerate(text)
        if letter in "->"
    ]
    pairs = [pair for pair in splits if set(pair) <= set(paths.states)]
    if len(pairs) != 1:
        raise DataError(
            f"--allowed has {show(text)}, which is not one pair of the states {listing(paths.states, 12)}.",
            "Give FROM-TO, or FROM>TO.",
        )
    return pairs[0]


def chain(flags: Namespace, source: Input, results: Results) -> MarkovChain:
    if flags.exact_states and not flags.visits:
        raise DataError(
            "--exact-states goes with --visits.", "Give --visits too, or leave it out: without it all jumps are dated."
        )
    sample = source.sample()
    allowed, dated = (
        flags.allowed and [_jump(text, sample) for text in flags.allowed],
        [typed_label(text, sample) for text in flags.exact_states],
    )
    observation = "visits" if flags.visits else "exact"
    model = MarkovChain("right", compute_of(flags), flags.formula, observation, allowed, dated, missing_of(flags)).fit(
        source.data
    )
    rates = pd.DataFrame({"rate": model.generator_.stack(), "standard_error": model.generator_errors_.stack()}).query(
        "rate > 0"
    )
    results.add_rows("rates.csv", rates)
    save(model, results.draft("model.cfda"), source.preparation)
    facts = {
        "n_paths": model.n_paths_,
        "states": list(model.states_),
        "log_likelihood": model.log_likelihood_,
        "converged": model.converged_,
    }
    results.say(f"{model.n_paths_:,} paths, -2 log-likelihood {-2 * model.log_likelihood_:.3f}", **facts)
    title = "Rates at covariates 0" if flags.formula else "Rates"
    results.say(f"{title}\n{rates.to_string(float_format='{:.6g}'.format)}", rates=tables.records(rates))
    if len(ratios := model.hazard_ratios()):
        results.add_rows("hazard_ratios.csv", ratios.join(model.effects_))
        results.say(
            f"Hazard ratios\n{ratios.to_string(float_format='{:.4f}'.format)}", hazard_ratios=tables.records(ratios)
        )
    return model
