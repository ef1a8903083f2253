"""Finds the columns that could tell whose path each row belongs to."""

from cfda_jax.data.aliases import Label
from cfda_jax.io import layouts
from cfda_jax.io.head import DATED, N_ID_ROWS, Head, mostly
from cfda_jax.io.options import normalised
from cfda_jax.io.schema import FILE, ROW_NAMES, Schema

Ids = tuple[Label, ...]
# An individual has at least so many rows on average.
LEAST_ROWS = 1.5


def id_choices(head: Head, schema: Schema, spare: list[Label], is_one_of_several: bool) -> list[Ids]:
    """List the ids that the names of the `spare` columns allow. An empty one stands for the rows' numbers."""
    by_names = [names.among(head, spare) for names in layouts.ID]
    exact, named = by_names[0], next(filter(None, by_names), [])
    is_outcome = schema.layout == "outcomes"
    if layouts.LAYOUTS[schema.layout].has_one_row_each or (is_outcome and (named or not is_one_of_several)):
        first = head.names[0]
        has_row_names = normalised(first) in ROW_NAMES and head.names.count(first) == 1
        if exact or (has_row_names and not (is_outcome and named)):
            return [(*exact[:1],) or (first,)]
        if named:
            # Any column that differs in every row gives the same paths.
            unique = [name for name in named if head.is_unique(name)]
            return [(name,) for name in unique[:1] or named * is_outcome]
        has_names = first in spare and head.kind(first) == "label" and len(head.text(first)) > 1
        return [(first,)] if has_names and head.text(first).notna().all() and head.is_unique(first) else [()]

    if named and all(map(head.is_unique, named)):
        # An id that differs in every row is no id beside a column that groups the rows.
        named = [name for name in layouts.PERSON.among(head, spare) if groups_rows(head, schema, name)] or named
    if named or not (is_one_of_several or _is_one_recording(head, schema, spare)):
        return [(name,) for name in named]
    # A column of that name would be taken for the id.
    return [] if FILE in head.names and not is_one_of_several else [(FILE,)]


def groups_rows(head: Head, schema: Schema, name: Label) -> bool:
    """Tell whether the rows with one value in this column could be one path, since they follow one another."""
    if not schema.clocks or not head.repeats([name]):
        return False
    grouped = schema._replace(ids=(name,))
    starts = head.row_times(grouped)
    next_starts = head.of_next_row(starts, grouped).dropna()
    if "start" in schema.roles and "end" in schema.roles and not schema.dates:
        return mostly((next_starts - head.ticks(schema.roles["end"])).dropna() >= 0)
    return bool((next_starts > starts[next_starts.index]).mean() > 0.5)


def _is_one_recording(head: Head, schema: Schema, spare: list[Label]) -> bool:
    """Tell whether a table without an id is the path of one individual."""
    if schema.layout not in ("events", "spells", "durations", "switches", "binary"):
        return False
    if schema.layout == "binary" or any(map(layouts.EPOCH.match, head.names)):
        return head.is_unique(schema.clocks[0])
    if layouts.quiet_labels(head, schema.roles["state"]):
        return False
    times = head.row_times(schema).dropna()
    # Its times go back at most at midnight, and no column would divide it into shorter paths.
    runs_on = (times.diff() < 0).sum() <= (head.kind(schema.clocks[0]) == "clock")
    ends = head.ticks(schema.roles["end"]) if "end" in schema.roles else None
    if "start" in schema.roles and "duration" in schema.roles:
        ends = times + head.ticks(schema.roles["duration"])
    spells_meet = ends is not None and len(times) > 2 and bool((times.shift(-1) == ends).iloc[:-1].all())
    return runs_on and times.nunique() > 1 and (spells_meet or not likely_ids(head, spare))


def likely_ids(head: Head, names: list[Label]) -> list[Label]:
    """Rank the columns whose cells could be ids: there are many values, or each value's rows lie together."""
    ranks = {}
    for name in names[:60]:
        cells = head.cells(name, N_ID_ROWS).dropna()
        n_values = cells.astype(str).nunique()
        is_named = layouts.ANY_ID.match(name)
        is_together = n_values > 1 and (cells != cells.shift()).sum() == n_values
        has_many = max(2, len(head.text(name)) ** 0.5 / 2) <= n_values <= len(cells) / LEAST_ROWS
        is_other = any(other.match(name) for other in (layouts.ANY_TIME, layouts.ANY_STATE, layouts.COVARIATE))
        is_other |= head.kind(name) in DATED or (not is_together and (head.ticks(name) % 1 > 0).any())
        if is_named or ((has_many or (is_together and n_values < len(cells))) and not is_other):
            ranks[name] = has_many, is_together, is_named, n_values
    ranked = sorted(ranks, key=ranks.__getitem__, reverse=True)
    # A customer has several tickets, and the path is the ticket's.
    for name in ranked[1:]:
        has_many, is_together, _, n_values = ranks[ranked[0]]
        is_finer = ranks[name][0] and ranks[name][-1] > n_values and not head.varies(ranked[0], [name])
        if has_many and not is_together and is_finer:
            return [name, *(other for other in ranked if other != name)]
    return ranked


def with_repeats_apart(head: Head, schema: Schema, spare: list[Label]) -> Ids:
    """Add to the id the columns that tell its paths apart, if its clock starts anew, as with several tastings."""
    key = schema.roles.get("time", schema.roles.get("start", schema.roles.get("state") if schema.grid else None))
    # Equal dates are ties, and these layouts have several rows for one time.
    if key is None or head.kind(key) in DATED or schema.dates or schema.layout in ("transitions", "outcomes"):
        return schema.ids

    def share_repeated(ids: Ids) -> float:
        return float(head.owners([*ids, key, *schema.statuses, *switched]).duplicated().mean())

    switched = [schema.roles["state"]] if schema.layout == "switches" else []
    ids = schema.ids
    if share_repeated(ids) <= 0.05:
        return ids
    others = [name for name in spare[:30] if head.text(name).nunique() <= 20]
    while others and share_repeated(ids) > 0.01:
        best = min(others, key=lambda name: share_repeated((*ids, name)))
        if share_repeated((*ids, best)) == share_repeated(ids):
            break
        ids = (*ids, best)
    owners = head.owners(ids)
    n_runs = (owners != owners.shift()).sum()
    are_paths = n_runs == owners.nunique() <= len(owners) / LEAST_ROWS
    return ids if are_paths and share_repeated(ids) <= 0.05 else schema.ids


def id_rivals(head: Head, schema: Schema, spare: list[Label]) -> list[Ids]:
    """List the other ids that a reading could have, if its own only numbers the rows or holds several paths."""
    if schema.is_log or len(schema.ids) != 1 or layouts.LAYOUTS[schema.layout].has_one_row_each:
        return []
    if schema.layout != "outcomes" and len(head.text(schema.ids[0])) > 1 and head.is_unique(schema.ids[0]):
        # One row for each individual is usual for spells, so there the other column must be much like an id.
        likely = [name for name in likely_ids(head, spare) if groups_rows(head, schema, name)]
        return [(name,) for name in likely[:2] if schema.layout == "events" or head.text(name).nunique() > 3]
    # Under the name id, spells that start together are taken to overlap.
    if normalised(schema.ids[0]) == "id" and schema.layout == "spells":
        return []
    apart = with_repeats_apart(head, schema, spare)
    return [] if apart == schema.ids else [apart]
