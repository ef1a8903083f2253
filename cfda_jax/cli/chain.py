"""The command that fits a chain."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.cli import tables
from cfda_jax.cli.fitting import missing_of, observation_of, say_taken, write_true_states
from cfda_jax.cli.inputs import Input, compute_of, typed_column, typed_jump, typed_label
from cfda_jax.cli.results import Results
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.errors import DataError, listing, show
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.saving.files import save


def _formula(flags: Namespace, paths: Trajectories) -> Any:
    if not flags.jump_formula:
        return flags.formula
    if flags.formula:
        raise DataError("--formula is for all jumps, and --jump-formula for one.", "Give only one kind.")
    formulas = {typed_jump(jump, paths, "--jump-formula"): terms for jump, terms in flags.jump_formula}
    if len(formulas) < len(flags.jump_formula):
        raise DataError("--jump-formula names a jump twice.", "Join its terms with +.")
    return formulas


def _profile(flags: Namespace, paths: Trajectories) -> dict[Any, Any] | None:
    """The covariates of --at, with the types that they have in the data."""
    if flags.at is None:
        return None
    known = dict(paths.covariates.items()) | dict(paths.changing.items())
    profile = {}
    for text, value in flags.at.items():
        if (name := typed_column(text, paths)) not in known:
            raise DataError(f"--at has {show(text)}, which is no covariate.", f"They are {listing(list(known), 12)}.")
        levels = {str(level): level for level in known[name].dropna().unique()}
        try:
            profile[name] = levels[value] if value in levels else float(value)
        except ValueError:
            remedy = f"Give a value such as {listing(list(levels.values()))}."
            raise DataError(f"--at has {show(value)} for {show(name)}.", remedy) from None
    return profile


def _rates(model: MarkovChain) -> pd.DataFrame:
    """A row for each jump, and with change times for each period."""
    periods = []
    for _, time in model.periods_:
        both = {"rate": model.generator(time).stack(), "standard_error": model.generator_errors(time).stack()}
        periods.append(pd.DataFrame(both).query("rate > 0"))
    names = [period.name for period in model.periods_]
    return periods[0] if len(periods) == 1 else pd.concat(periods, keys=names, names=["period"])


def _first_passage(model: MarkovChain, flags: Namespace, paths: Trajectories) -> tuple[str, pd.DataFrame]:
    states = [typed_label(text, paths) for text in flags.first_passage]
    profile = _profile(flags, paths)
    found = {"mean_time": model.first_passage(states, None, profile, flags.since)}
    for time in flags.within or ():
        found[f"within_{show(time)}"] = model.first_passage(states, time, profile, flags.since)
    at = model.describe_profile(profile)
    since = "" if flags.since is None else f" from time {show(flags.since)} on"
    return f"First passage to {listing(states)}{since}" + f", for {at}" * bool(model.formula), pd.DataFrame(found)


def _write(title: str, name: str, table: pd.DataFrame, results: Results) -> None:
    results.add_rows(f"{name}.csv", table)
    results.say(f"{title}\n{table.to_string(float_format='{:.6g}'.format)}", **{name: tables.records(table)})


def chain(flags: Namespace, source: Input, results: Results) -> dict[str, Any]:
    """What the report shows."""
    if flags.first_passage is None and (flags.within or flags.at or flags.since is not None):
        raise DataError("--within, --since and --at go with --first-passage.", "Give --first-passage STATE too.")
    if flags.exact_first_visit and not flags.misclassification:
        raise DataError("--exact-first-visit goes with --misclassification.", "Give that too, or leave it out.")
    paths = source.sample()
    misreadings = flags.misclassification
    model = MarkovChain(
        compute=compute_of(flags),
        formula=_formula(flags, paths),
        missing=missing_of(flags),
        change_times=flags.change_times,
        misclassification=misreadings and [typed_jump(text, paths, "--misclassification") for text in misreadings],
        exact_first_visit=flags.exact_first_visit,
        **observation_of(flags, paths),
    ).fit(source.data)

    results.say(
        f"{model.n_paths_:,} paths, -2 log-likelihood {-2 * model.log_likelihood_:.3f}",
        n_paths=model.n_paths_,
        states=list(model.states_),
        log_likelihood=model.log_likelihood_,
        converged=model.converged_,
    )
    say_taken(model, results)
    if model.formula:
        results.facts["rates_for"] = model.describe_profile()
    _write(f"Rates for {model.describe_profile()}" if model.formula else "Rates", "rates", _rates(model), results)
    save(model, results.draft("model.cfda"), source.preparation)
    if len(ratios := model.hazard_ratios()):
        results.add_rows("hazard_ratios.csv", ratios.join(model.effects_))
        text = ratios.to_string(float_format="{:.4f}".format)
        results.say(f"Hazard ratios\n{text}", hazard_ratios=tables.records(ratios))
    if misreadings:
        both = model.misclassification_.stack(), model.misclassification_errors_.stack()
        chances = pd.concat(both, axis=1, keys=["probability", "standard_error"])
        is_misreading = np.not_equal(*chances.index.codes) & (chances["probability"] > 0)
        _write("Misclassification", "misclassification", chances[is_misreading], results)
        for batch in source.batches:
            write_true_states(model, batch, results)
    passage = flags.first_passage and _first_passage(model, flags, paths)
    if passage:
        _write(passage[0], "first_passage", passage[1], results)
    return {"chain": model, "passage": passage}
