"""Finds the columns that could tell whose path each row belongs to."""

from typing import NamedTuple

from cfda_jax.data.aliases import Label
from cfda_jax.io import layouts
from cfda_jax.io.head import DATED, Head, mostly
from cfda_jax.io.options import normalised
from cfda_jax.io.schema import FILE, ROW_NAMES, Schema

Ids = tuple[Label, ...]
# An individual has at least so many rows on average.
LEAST_ROWS = 1.5
# If more of the rows than this repeat an earlier time of their individual, its clock starts anew.
MOST_TIES = 0.05


def id_choices(head: Head, schema: Schema, spare: list[Label], is_one_of_several: bool) -> list[Ids]:
    """List the ids that the names of the `spare` columns allow. An empty one stands for the rows' numbers."""
    named = next(filter(None, (names.among(head, spare) for names in layouts.ID)), [])
    if layouts.LAYOUTS[schema.layout].has_one_row_each:
        return [_id_of_rows(head, named, spare)]
    if schema.layout == "outcomes" and (named or not is_one_of_several):
        # Any column that differs in every row gives the same paths.
        unique = [name for name in named if head.is_unique(name)]
        return [(name,) for name in unique[:1] or named] or [_id_of_rows(head, named, spare)]
    if not named:
        # A column that is called "file" would be taken for the id.
        is_recording = FILE not in head.names and is_one_recording(head, schema, spare)
        return [(FILE,)] if is_one_of_several or is_recording else []

    others = [name for name in spare if layouts.PATH_ID.match(name) or layouts.PERSON.match(name)]
    if len({*named, *others}) == 1:
        return [(named[0],)]
    # An id that differs in every row is no id beside a column that groups the rows.
    repeating = [name for name in named if not head.is_unique(name)]
    if not repeating:
        # A user may have a path, or only handle those of another column.
        is_user_meant = all(map(layouts.ANY_ID.match, likely_ids(head, spare)))
        others = [name for name in others if is_user_meant or layouts.PATH_ID.match(name)]
        repeating = [name for name in others if groups_rows(head, schema, name)]
    # Columns that divide the rows alike are one choice.
    by_division = {head.owners([name]).to_numpy().tobytes(): name for name in reversed(repeating or named)}
    return [(name,) for name in spare if name in by_division.values()]


def _id_of_rows(head: Head, named: list[Label], spare: list[Label]) -> Ids:
    """Choose the id of a table with one row for each individual. It only labels the paths."""
    first = head.names[0]
    if named and normalised(named[0]) == "id":
        return (named[0],)
    if normalised(first) in ROW_NAMES and head.names.count(first) == 1:
        return (first,)
    if named:
        return tuple(name for name in named if head.is_unique(name))[:1]
    has_names = first in spare and len(head.rows) > 1 and head.kind(first) == "label"
    return (first,) if has_names and head.text(first).notna().all() and head.is_unique(first) else ()


def groups_rows(head: Head, schema: Schema, name: Label) -> bool:
    """Tell whether the rows with one value in this column could be one path, since they follow one another."""
    if not head.repeats([name]):
        return False
    if not schema.clocks:
        return schema.layout == "indicators" and not head.repeats([name, schema.roles["state"]])
    if "duration" in schema.roles and head.is_fixed(name, schema.instants[:1]):
        # Durations that share a date, such as that of enrolment, follow one another from it.
        return True
    grouped = schema._replace(ids=(name,))
    starts = head.row_times(grouped)
    next_starts = head.of_next_row(starts, grouped)
    if "start" in schema.roles and "end" in schema.roles and not schema.dates:
        return mostly((next_starts - head.ticks(schema.roles["end"])).dropna() >= 0)
    return bool(((next_starts - starts).dropna() > 0).mean() > 0.5)


def is_one_recording(head: Head, schema: Schema, spare: list[Label]) -> bool:
    """Tell whether a table without an id is the path of one individual."""
    if schema.layout not in ("events", "spells", "durations", "switches", "binary"):
        return False
    if schema.layout == "binary" or any(map(layouts.EPOCH.match, head.names)):
        return head.is_unique(schema.clocks[0])
    if layouts.quiet_labels(head, schema.roles["state"]):
        return False
    starts = head.row_times(schema)
    n_midnights = 1 if head.kind(schema.clocks[0]) == "clock" else 0
    if (starts.dropna().diff() < 0).sum() > n_midnights or starts.nunique() < 2:
        return False
    if schema.layout == "spells" and "start" in schema.roles and len(starts) > 2:
        roles = schema.roles
        ends = head.ticks(roles["end"]) if "end" in roles else starts + head.ticks(roles["duration"])
        if (starts.shift(-1) == ends).iloc[:-1].all():
            return True
    return not likely_ids(head, spare)


class _Signs(NamedTuple):
    """What speaks for a column being the id, with the strongest sign first."""

    has_many_values: bool
    has_rows_together: bool
    is_named: bool
    n_values: int


def _signs_of_id(head: Head, name: Label) -> _Signs | None:
    cells = head.text(name).dropna()
    n_values, n_runs = cells.nunique(), cells.ne(cells.shift()).fillna(True).sum()
    has_many_values = max(2, min(20, len(head.rows) ** 0.5 / 2)) <= n_values <= len(cells) / LEAST_ROWS
    signs = _Signs(has_many_values, 1 < n_values == n_runs < len(cells), layouts.ANY_ID.match(name), n_values)
    if signs.is_named:
        return signs
    has_other_name = any(names.match(name) for names in (layouts.ANY_TIME, layouts.ANY_STATE, layouts.COVARIATE))
    if has_other_name or head.kind(name) in DATED or not (has_many_values or signs.has_rows_together):
        return None
    is_measurement = not signs.has_rows_together and (head.ticks(name) % 1 > 0).any()
    return None if is_measurement else signs


def likely_ids(head: Head, names: list[Label]) -> list[Label]:
    """Rank the columns whose cells could be ids: there are many values, or each value's rows lie together."""
    signs = {name: its_signs for name in names[:60] if (its_signs := _signs_of_id(head, name))}
    ranked = sorted(signs, key=signs.__getitem__, reverse=True)
    # A customer has several tickets, and the path is the ticket's.
    finer = [name for name in ranked[1:] if signs[name].has_many_values and _is_finer(head, name, ranked[0])]
    return list(dict.fromkeys([*finer[:1], *ranked]))


def _is_finer(head: Head, name: Label, other: Label) -> bool:
    """Tell whether a column divides the rows of another's values further."""
    return head.varies(name, [other]) and not head.varies(other, [name])


def with_repeats_apart(head: Head, schema: Schema, spare: list[Label]) -> Ids:
    """Add to the id the columns that tell its paths apart, if its clock starts anew, as with several tastings."""
    roles = schema.roles
    clock = roles.get("time", roles.get("start", roles.get("state") if schema.grid else None))
    # Equal dates are ties, and these layouts have several rows for one time.
    if clock is None or not spare or schema.dates or schema.layout in ("transitions", "outcomes"):
        return schema.ids
    key = [clock, roles["state"], roles["status"]] if schema.layout == "switches" else [clock]
    ids, ties = schema.ids, head.share_repeated([*schema.ids, *key])
    if ties <= MOST_TIES or head.kind(clock) in DATED:
        return ids
    factors = [name for name in spare[:30] if len(head.labels(name)) <= 20]
    while factors and ties > MOST_TIES / 5:
        ties_with = {name: head.share_repeated([*ids, name, *key]) for name in factors}
        best = min(factors, key=ties_with.__getitem__)
        if ties_with[best] == ties:
            break
        ids, ties = (*ids, best), ties_with[best]
    owners = head.owners(ids)
    n_runs = (owners != owners.shift()).sum()
    are_paths = n_runs == owners.nunique() <= len(owners) / LEAST_ROWS
    return ids if are_paths and ties <= MOST_TIES else schema.ids


def id_rivals(head: Head, schema: Schema, spare: list[Label]) -> list[Ids]:
    """List the ids to choose from, if a reading's own may only number the rows, or hold several paths."""
    if not spare or schema.is_log or len(schema.ids) != 1 or layouts.LAYOUTS[schema.layout].has_one_row_each:
        return []
    (name,) = schema.ids
    others = []
    if schema.layout != "outcomes" and len(head.rows) > 1 and head.is_unique(name):
        # One row for each individual is usual for spells, so there the other column must be much like an id.
        others = [other for other in likely_ids(head, spare) if len(head.labels(other)) > 3 or "time" in schema.roles]
    elif layouts.ANY_ID.match(name) and not layouts.PATH_ID.match(name) and not layouts.PERSON.match(name):
        # A caller or a site may have a path, or only many of another column's.
        others = [other for other in likely_ids(head, spare) if _is_finer(head, other, name)]
    rivals = [(other,) for other in others if groups_rows(head, schema, other)]
    if rivals:
        return [*rivals[:3], schema.ids]
    # Under the name id, spells that start together are taken to overlap.
    if normalised(name) == "id" and schema.layout == "spells":
        return []
    apart = with_repeats_apart(head, schema, spare)
    return [] if apart == schema.ids else [apart]
