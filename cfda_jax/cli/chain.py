"""The command `chain`."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.labels import column_named, jump_named, jumps_named, states_named
from cfda_jax.cli.passage import contradictions
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from, markov_settings, missing_from
from cfda_jax.cli.summary import json_rows, say_errors, say_observation, table_text
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.report.content import Content, FirstPassage
from cfda_jax.saving.files import save


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Fit a Markov chain, and write its rates and any hazard ratios, misreadings and first passage."""
    _check_flags(flags)
    sample = source.sample()
    model = MarkovChain(
        compute=compute_from(flags),
        formula=_formula(flags, sample),
        missing=missing_from(flags),
        change_times=flags.change_times,
        misclassification=jumps_named(flags.misclassification, sample, "--misclassification"),
        exact_first_visit=flags.exact_first_visit,
        **markov_settings(flags, sample),
    )
    model.fit(source.data)

    _say_fit(model, results)
    _write_rates(model, results)
    save(model, results.draft(MODEL), source.preparation)
    _write_hazard_ratios(model, results)
    if flags.misclassification:
        _write_and_print("misclassification", "Misclassification", _misreading_table(model), results)
        for paths in source.batches:
            write_true_states(model, paths, results)
    passage = None
    if flags.first_passage:
        passage = _first_passage(model, flags, sample)
        _write_and_print("first_passage", passage.title, passage.table, results)
    return Content(sample, chain=model, passage=passage)


def _check_flags(flags: Namespace) -> None:
    if flags.first_passage is None and (flags.within or flags.at or flags.since is not None):
        raise DataError("--within, --since and --at go with --first-passage.", "Give --first-passage STATE too.")
    if flags.exact_first_visit and not flags.misclassification:
        raise DataError("--exact-first-visit goes with --misclassification.", "Give that too, or leave it out.")


def _formula(flags: Namespace, paths: Trajectories) -> str | dict[tuple[Label, Label], str] | None:
    """Give the formula of all jumps, or that of each jump that has one."""
    if not flags.jump_formula:
        return flags.formula
    if flags.formula:
        raise DataError("--formula is for all jumps, and --jump-formula for one.", "Give only one kind.")
    formulas = {jump_named(jump, paths, "--jump-formula"): formula for jump, formula in flags.jump_formula}
    if len(formulas) < len(flags.jump_formula):
        raise DataError("--jump-formula names a jump twice.", "Join its terms with +.")
    return formulas


def _say_fit(model: MarkovChain, results: Results) -> None:
    results.say(
        f"{model.n_paths_:,} paths, -2 log-likelihood {-2 * model.log_likelihood_:.3f}",
        n_paths=model.n_paths_,
        states=list(model.states_),
        log_likelihood=model.log_likelihood_,
        converged=model.converged_,
    )
    say_observation(model, results)
    say_errors(model, results)


def _write_and_print(name: str, title: str, table: pd.DataFrame, results: Results) -> None:
    """Write a table to the file of this name, and put it in the summary."""
    results.add_rows(f"{name}.csv", table)
    results.say(f"{title}\n{table_text(table, '.6g')}", **{name: json_rows(table)})


def _rates_at(model: MarkovChain, time: float) -> pd.DataFrame:
    """Tabulate the rates that hold at a time, with a row for each jump that can happen."""
    columns = {"rate": model.generator(time).stack(), "standard_error": model.generator_errors(time).stack()}
    return pd.DataFrame(columns).query("rate > 0")


def _write_rates(model: MarkovChain, results: Results) -> None:
    title = "Rates"
    if model.formula:
        profile = model.describe_profile()
        results.facts["rates_for"] = profile
        title = f"Rates for {profile}"
    periods = model.periods_
    tables = [_rates_at(model, period.time) for period in periods]
    if len(periods) == 1:
        rates = tables[0]
    else:
        rates = pd.concat(tables, keys=[period.name for period in periods], names=["period"])
    _write_and_print("rates", title, rates, results)


def _write_hazard_ratios(model: MarkovChain, results: Results) -> None:
    ratios = model.hazard_ratios()
    if len(ratios):
        results.add_rows("hazard_ratios.csv", ratios.join(model.effects_))
        results.say(f"Hazard ratios\n{table_text(ratios, '.4f')}", hazard_ratios=json_rows(ratios))


def _misreading_table(model: MarkovChain) -> pd.DataFrame:
    """Tabulate the chance of each misreading that can happen, with its error."""
    columns = [model.misclassification_.stack(), model.misclassification_errors_.stack()]
    table = pd.concat(columns, axis=1, keys=["probability", "standard_error"])
    true_codes, seen_codes = table.index.codes
    return table[(true_codes != seen_codes) & (table["probability"] > 0)]


def write_true_states(model: MarkovChain, paths: Trajectories, results: Results) -> int:
    """Write the likeliest true states of those in a batch who have the model's covariates, and give their number."""
    complete = model.complete_cases(paths)
    if len(complete):
        names = ["most_likely"] + [f"in {state}" for state in model.states_]
        results.add_rows("true_states.csv", model.true_states(complete).set_axis(names, axis=1))
    return len(complete)


def _covariate_value(name: Label, text: str, column: pd.Series) -> object:
    """Convert a value of --at into the level of a covariate that prints so, or else into a number."""
    levels = {str(level): level for level in column.dropna().unique()}
    if text in levels:
        return levels[text]
    try:
        return float(text)
    except ValueError:
        remedy = f"Give a value such as {listing(list(levels.values()))}."
        raise DataError(f"--at has {show(text)} for {show(name)}.", remedy) from None


def _profile(flags: Namespace, paths: Trajectories) -> dict[Label, Any] | None:
    """Give the covariates of --at, with the types that they have in the data."""
    if flags.at is None:
        return None
    columns = dict(paths.covariates.items()) | dict(paths.changing.items())
    profile = {}
    for name_text, value_text in flags.at.items():
        name = column_named(name_text, paths)
        if name not in columns:
            remedy = f"They are {listing(list(columns), 12)}."
            raise DataError(f"--at has {show(name_text)}, which is no covariate.", remedy)
        profile[name] = _covariate_value(name, value_text, columns[name])
    return profile


def _first_passage(model: MarkovChain, flags: Namespace, paths: Trajectories) -> FirstPassage:
    targets = states_named(flags.first_passage, paths)
    profile = _profile(flags, paths)
    columns = {"mean_time": model.first_passage(targets, covariates=profile, since=flags.since)}
    for time in flags.within or ():
        columns[f"within_{show(time)}"] = model.first_passage(targets, time, covariates=profile, since=flags.since)

    title = f"First passage to {listing(targets)}"
    if flags.since is not None:
        title += f" from time {show(flags.since)} on"
    if model.formula:
        title += f", for {model.describe_profile(profile)}"

    table = pd.DataFrame(columns)
    contradicted = tuple(contradictions(model, paths, targets, flags))
    for origin, time, share, _ in contradicted:
        table.at[origin, f"within_{show(time)}"] = np.nan
        table.at[origin, f"observed_within_{show(time)}"] = share
    if contradicted:
        warn(
            "The observed shares contradict some of the chain's chances of first passage. These are left blank, with "
            "the shares beside them. Its mean times rest on the same rates."
        )
    return FirstPassage(title, table, tuple(targets), contradicted)
