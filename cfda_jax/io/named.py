"""Finds the columns that the user has named."""

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.covariates import CALENDAR
from cfda_jax.data.layouts.milestones import milestone_columns
from cfda_jax.errors import DataError, listing
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.schema import CLOCK_ROLES, FILE, Schema, find_column, require_column


def named_schema(header: list[Label], options: Options) -> Schema:
    """Give as much of a table's schema as the options say."""
    roles, dates = {}, {}
    for role in (*CLOCK_ROLES, "state", "status", "weight", "group"):
        names = _columns_of(role, header, options)
        if names:
            roles[role] = names[-1]
        if len(names) == 2:
            dates[names[1]] = names[0]
    if options.lifecycle:
        roles["lifecycle"] = require_column(header, options.lifecycle, "lifecycle")
    # With a status, `to` may be the one state that all events lead to.
    if options.to is not None and (options.status is None or find_column(header, options.to) is not None):
        roles["to"] = require_column(header, options.to, "to")

    with_file = header if find_column(header, FILE) else [*header, FILE]
    ids = [require_column(with_file if name == FILE else header, name, "id") for name in names_of(options.id)]
    wanted = names_of(options.covariates)
    calendar = tuple(name for name in wanted if name in CALENDAR and find_column(header, name) is None)
    constant = [require_column(header, name, "covariates") for name in wanted if name not in calendar]
    changing = tuple(require_column(header, name, "changing") for name in names_of(options.changing))
    milestones = {}
    if options.milestones is not None:
        for state, pair in milestone_columns(options.milestones).items():
            milestones[state] = tuple(require_column(header, name, "milestones") for name in pair if name is not None)
    return Schema(
        options.layout,
        tuple(ids),
        _reconciled(roles, options),
        dates,
        milestones=milestones,
        covariates=tuple(dict.fromkeys([*constant, *changing])),
        changing=changing,
        calendar=calendar,
    )


def _columns_of(role: str, header: list[Label], options: Options) -> list[Label]:
    """Give the column of a role, or for a time perhaps its date and its clock."""
    wanted = names_of(getattr(options, role))
    if len(wanted) == 2:
        # The command line splits at a comma, which a column's name may hold.
        whole = normalised(f"{wanted[0]},{wanted[1]}")
        wanted = [name for name in header if normalised(name).replace(", ", ",") == whole][:1] or wanted
    if len(wanted) > (2 if role in ("time", "start", "end") else 1):
        raise DataError(f"{role} names {listing(wanted)}.", "Name one column, or for a time its date and its clock.")
    return [require_column(header, name, role) for name in wanted]


def _reconciled(roles: dict[str, Label], options: Options) -> dict[str, Label]:
    """Give each column one role, and make a spell of a time that is named beside a bound or a duration."""
    # A flag that is added on our advice gives a column a new role.
    for old_role, new_role in (("state", "to"), ("duration", "time"), ("time", "start"), ("time", "end")):
        if old_role in roles and roles[old_role] == roles.get(new_role):
            del roles[old_role]
    has_outcomes = options.to is None and (options.initial is not None or options.censored is not None)
    may_be_spells = options.layout in ("auto", "spells") and not has_outcomes
    if may_be_spells and "time" in roles and roles.keys() & {"start", "end", "duration"}:
        time = roles.pop("time")
        roles["end" if "start" in roles else "start"] = time
    return roles
