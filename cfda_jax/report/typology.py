"""The opening of a report on types: what each is, its pictures and tables, and who belongs to which."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import records_of
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.terms import Terms
from cfda_jax.report.blocks import Block, picture, table, unless_refused
from cfda_jax.report.clusters import MAX_TOLD_STAYS, mean_time_table, paths_picture, typical_sentence
from cfda_jax.report.columns import ColumnWording
from cfda_jax.report.evidence import are_clear, ratio_text, unclear_ratios_sentence
from cfda_jax.report.times import on_readable_scale, with_equal_decimals
from cfda_jax.report.types import Types
from cfda_jax.wording import percent

# The types' sentences say how much was seen, unless each was seen for this share of the window.
NEARLY_WHOLE = 0.99
MAX_ODDS_RATIOS = 100


class _Clustering(NamedTuple):
    """Labels in the form by which a plot knows that they follow from the paths, as a group such as a sex does not."""

    labels_: Any


def descriptions(types: Types, show_ids: bool) -> Iterator[str]:
    """Say how many types there are, and then of each what it is and which path is typical of it."""
    yield types.headline()
    readable_paths = on_readable_scale(types.paths)
    lacks_much_time = "observed" in types.table and types.table["observed"].min() < NEARLY_WHOLE
    for cluster in types.table.index:
        sentences = [types.sentence(cluster)]
        is_member = types.labels == cluster
        if cluster in types.shown_types and is_member.any():
            sentences.append(typical_sentence(readable_paths[is_member], show_ids))
            if lacks_much_time:
                sentences.append(f"On average {percent(types.table.loc[cluster, 'observed'])} of its window was seen.")
        yield " ".join(sentences)


def blocks(types: Types, show_ids: bool) -> Iterator[Block]:
    """Yield the pictures and the tables of the types that are not tiny."""
    if not types.is_shown.any():
        return
    omission = "" if len(types.shown_types) == len(types.table) else " Tiny types are left out."
    with unless_refused("The types' state probabilities"):
        yield _probabilities_picture(types, omission)

    public_table = types.public_table(show_ids).loc[types.shown_types].rename(index="Type {}".format)
    yield _sizes_table(public_table, omission)
    yield mean_time_table(public_table, types.paths, omission)
    yield _routes_table(types.table.loc[types.shown_types], omission)
    yield paths_picture(types.paths, types.labels, types.is_shown, "type", omission)
    covariates = public_table.loc[:, "route_share":].iloc[:, 1:]
    if len(covariates.columns):
        yield _covariates_table(covariates, omission)


def _probabilities_picture(types: Types, omission: str) -> Block:
    groups = _Clustering(pd.Series(types.labels).astype("category").where(types.is_shown).array)
    caption = "The share of each type's members in each state at each time."
    if "observed" in types.table:
        caption += " Unknown time is filled in as expected from what was seen of each path."
    axes = plot.state_probabilities(on_readable_scale(types.paths), groups=groups)
    return picture("State probabilities by type", caption + omission, axes)


def _sizes_table(public_table: pd.DataFrame, omission: str) -> Block:
    columns = {"individuals": public_table["count"].round().astype(int), "share": public_table["share"].map(percent)}
    caption = "types.csv has this table and the next ones, with all digits."
    if "observed" in public_table:
        columns["share of the window seen"] = public_table["observed"].map(percent)
    return table("The types", caption + omission, pd.DataFrame(columns).rename_axis(None))


def _routes_table(described: pd.DataFrame, omission: str) -> Block:
    cells = []
    for route, share in zip(described["route"], described["route_share"], strict=True):
        told = list(map(str, route[:MAX_TOLD_STAYS]))
        if len(route) > MAX_TOLD_STAYS:
            told.append("...")
        cells.append(f"{' > '.join(told)} ({percent(share)})")
    caption = "The order of a path's states, with the share of the type that takes it."
    if "observed" in described:
        caption += " Where paths are in one state at a time, a lost one goes on as expected from what was seen of it."
    routes = pd.DataFrame({"": cells}, described.index.map("Type {}".format).rename(None))
    return table("Commonest route", caption + omission, routes)


def _covariates_table(covariates: pd.DataFrame, omission: str) -> Block:
    cells = covariates.astype(object)
    for name, values in covariates.items():
        if " = " in str(name):
            cells[name] = values.map(percent, na_action="ignore")
        else:
            cells[name] = with_equal_decimals(values, values.abs().max() / 10)
    caption = "The mean of each number and the share of each level, among the members who have a value."
    return table("Covariates by type", caption + omission, cells.T)


def membership_findings(types: Types) -> Iterator[str]:
    """Say which covariates clearly change the odds of a type."""
    if types.odds_ratios is None:
        return
    records = records_of(types.paths[types.labels >= 0])
    wording = ColumnWording(Terms.of(CompleteCases(records, types.formula, "drop")), records)
    # A ratio that rests on a few individuals gets no finding, whether or not they may be named.
    ratios = types.public_odds_ratios(show_ids=False).dropna(subset="odds_ratio")
    ratios = ratios.assign(is_clear=are_clear(ratios["p_value"].to_numpy()))
    for row in ratios[ratios["is_clear"]].itertuples():
        cluster, column = row.Index
        factor = ratio_text(row.odds_ratio, row.lower, row.upper)
        odds = f"the odds of type {cluster}, against type {row.against},"
        yield f"{wording.subject(column)} multiplies {odds} by {factor}."
    if not ratios["is_clear"].all():
        yield unclear_ratios_sentence(ratios, "odds ratios of membership")


def membership_blocks(types: Types, sentences: list[str], show_ids: bool) -> Iterator[Block]:
    """Yield the table of odds ratios under the `membership_findings`, if they were asked for."""
    if types.odds_ratios is None:
        return
    ratios = types.public_odds_ratios(show_ids)
    columns = {
        "odds ratio": ratios["odds_ratio"],
        "lower 95%": ratios["lower"],
        "upper 95%": ratios["upper"],
        "p": ratios["p_value"].map(_p_text, na_action="ignore"),
    }
    caption = (
        f"The odds of each type against type {types.odds_ratios['against'].iloc[0]}, for a level against its factor's "
        "first or for one more unit of a number, with the other terms held fixed. The intervals follow the design, and "
        "take the types as given."
    )
    if len(ratios) < len(types.odds_ratios):
        caption += " Tiny types, and levels that stand for few individuals, are left out."
    labels = [f"Type {cluster}: {_term_text(term)}" for cluster, term in ratios.index]
    block = table("Who belongs to which type", caption, pd.DataFrame(columns).set_axis(labels), MAX_ODDS_RATIOS)
    yield block._replace(findings=tuple(sentences))


def _term_text(term: str) -> str:
    """Word a column of a formula as the table of covariates does, such as sex[T.woman] as sex = woman."""
    return re.sub(r"\[T\.(.*?)\]", r" = \1", term)


def _p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"
