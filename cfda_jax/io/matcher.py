"""Lists every reading that fits a table, and takes the only one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.covariates import CALENDAR
from cfda_jax.data.layouts.header_times import header_times
from cfda_jax.data.layouts.milestones import milestone_columns
from cfda_jax.data.layouts.until import is_export
from cfda_jax.errors import DataError, Reading, ambiguous, check_choice, listing, show
from cfda_jax.io import layouts
from cfda_jax.io.head import Head
from cfda_jax.io.ids import id_choices, id_rivals
from cfda_jax.io.layouts import GRIDS, LAYOUTS, Layout, Role
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.presets import preset_of
from cfda_jax.io.rivals import Rivals
from cfda_jax.io.schema import CLOCK_ROLES, FILE, ROW_NAMES, Schema, find_column, require_column

# All layouts have these roles, if the user names them.
_OF_ALL = ("weight", "group")
# These options tell the layout. The others that only some layouts take are checked once it is known.
_TELLING = ("to", "initial", "censored", "milestones", "bins", "columns", "times")
MAX_CANDIDATES = 4


class NoReadingError(DataError):
    """The columns' names fit no layout."""


def _as_named(header: list[Label], options: Options) -> Schema:
    """Find the columns that the user has named."""
    roles, dates = {}, {}
    for role in (*CLOCK_ROLES, "state", "status", *_OF_ALL):
        wanted = names_of(getattr(options, role))
        # The command line splits at a comma, which a column's name may hold.
        whole = [
            name for name in header if normalised(name).replace(", ", ",") == normalised(",".join(map(str, wanted)))
        ]
        names = whole if len(wanted) == 2 and whole else [require_column(header, name, role) for name in wanted]
        if len(names) > 1 + (role in ("time", "start", "end")):
            raise DataError(f"{role} names {listing(names)}.", "Name one column, or for a time its date and its clock.")
        if names:
            roles[role] = names[-1]
        if len(names) == 2:
            dates[names[1]] = names[0]
    if options.lifecycle:
        roles["lifecycle"] = require_column(header, options.lifecycle, "lifecycle")
    # With a status, `to` may be the one state that all events lead to.
    if options.to is not None and (options.status is None or find_column(header, options.to) is not None):
        roles["to"] = require_column(header, options.to, "to")
    # A flag that is added on our advice gives a column a new role.
    for old_role, new_role in (("state", "to"), ("duration", "time"), ("time", "start"), ("time", "end")):
        if old_role in roles and roles[old_role] == roles.get(new_role):
            del roles[old_role]

    wanted = names_of(options.covariates)
    calendar = tuple(name for name in wanted if name in CALENDAR and find_column(header, name) is None)
    constant = [require_column(header, name, "covariates") for name in wanted if name not in calendar]
    changing = tuple(require_column(header, name, "changing") for name in names_of(options.changing))
    milestones = {} if options.milestones is None else milestone_columns(options.milestones)
    return Schema(
        options.layout,
        tuple(
            find_column(header, FILE) or FILE if name == FILE else require_column(header, name, "id")
            for name in names_of(options.id)
        ),
        _with_time_as_bound(roles, options),
        dates,
        milestones={
            state: tuple(require_column(header, name, "milestones") for name in names if name is not None)
            for state, names in milestones.items()
        },
        covariates=tuple(dict.fromkeys([*constant, *changing])),
        changing=changing,
        calendar=calendar,
    )


def _with_time_as_bound(roles: dict[str, Label], options: Options) -> dict[str, Label]:
    """Beside an end or a duration, the time is the start of a spell. Beside a start, it is the end."""
    has_outcomes = options.to is None and (options.initial is not None or options.censored is not None)
    others = {role: name for role, name in roles.items() if role != "time"}
    if "time" not in roles or options.layout not in ("auto", "spells") or has_outcomes:
        return roles
    if not others.keys() & {"start", "end", "duration"}:
        return roles
    return others | {"end" if "start" in roles else "start": roles["time"]}


class Matcher:
    """Matches the first rows of a table with the layouts. `declared` are roles that the file itself names."""

    def __init__(self, head: Head, options: Options, declared: Mapping[str, Label], is_one_of_several: bool) -> None:
        check_choice("layout", options.layout, ("auto", *LAYOUTS))
        self.head = head
        self.options = options
        self._declared = declared
        self._is_one_of_several = is_one_of_several
        ignoring = [name for name in names_of(options.ignore) if name not in ("", FILE)]
        ignored = {normalised(require_column(head.names, name, "ignore")) for name in ignoring}
        self._unignored = [name for name in head.names if normalised(name) not in {*ignored, *ROW_NAMES}]
        self.named = _as_named(head.names, options)
        taken = set(self.named.columns)
        self.free = [name for name in self._unignored if name not in taken]
        self._preset = preset_of(head, self._unignored, declared, options)

    def given(self, **options: Any) -> "Matcher":
        """Give the matcher for the same table with further options."""
        return Matcher(self.head, replace(self.options, **options), self._declared, self._is_one_of_several)

    def spare(self, schema: Schema) -> list[Label]:
        """List the columns that a reading passes over."""
        used = set(schema.columns)
        return [name for name in self.free if name not in used]

    def only_reading(self) -> Schema:
        """Give the reading that fits. Raise if none does, if several do, or if it passes over a rival."""
        schemas = self.readings()
        if not schemas:
            raise self._no_reading()
        if len(schemas) > 1:
            columns = dict.fromkeys(name for schema in schemas for name in (*schema.ids, *schema.roles.values()))
            raise ambiguous(f"Columns {listing(columns, 8)} can be read in several ways.", *described(schemas))
        (schema,) = schemas
        self._refuse_rivals(schema)
        return schema

    def readings(self) -> list[Schema]:
        """List the surest readings whose rows hold, without those that another extends."""
        schemas = []
        for name, layout in LAYOUTS.items():
            if self._allows(name, layout):
                schemas += [self._with_plain_rivals(schema) for schema in self._readings_as(name, layout)]
        schemas = [schema for place, schema in enumerate(schemas) if schema not in schemas[:place]]
        ranks = [self._rank(schema) for schema in schemas]
        surest = [schema for schema, rank in zip(schemas, ranks, strict=True) if rank == min(ranks)]
        return [schema for schema in surest if not any(set(schema.columns) < set(other.columns) for other in surest)]

    def _allows(self, name: str, layout: Layout) -> bool:
        options = self.options
        if options.layout != "auto":
            return name == options.layout
        given = {option for option in _TELLING if getattr(options, option) is not None}
        is_asked = not layout.needs or bool(given & set(layout.needs))
        return is_asked and given <= set(layout.options) and name in (self._preset.layouts or LAYOUTS)

    def candidates(self, role: str, vocabulary: Role) -> list[Label]:
        """List the columns that could play a role: the one that is named, or else those with its surest names."""
        if role in self.named.roles:
            return [self.named.roles[role]]
        if not vocabulary or getattr(self.options, role, None) is not None:
            return []
        if role == "lifecycle" and self.options.layout != "auto":
            return []
        if role in self._preset.roles or (self._preset.layouts and role in CLOCK_ROLES):
            return names_of(self._preset.roles.get(role))
        for names in vocabulary:
            columns = names.among(self.head, self._unignored if names.is_exact else self.free)
            if columns:
                return [find_column(self.head.names, normalised(name)) for name in columns[:MAX_CANDIDATES]]
        return []

    def _choices(self, name: str, layout: Layout) -> dict[str, list[Label]] | None:
        """Give the candidates for each role of the layout's first shape that has them all."""
        named = set(self.named.roles) - set(_OF_ALL)
        if name == "events" and self.options.layout == "auto" and "end" in named:
            return None
        for shape in layout.shapes:
            choices = {role: self.candidates(role, vocabulary) for role, vocabulary in shape.items()}
            if not all(choices.values()) or not named <= {*shape, *layout.optional, "lifecycle"}:
                continue
            for role in [role for role in layout.optional if role not in shape]:
                choices[role] = self.candidates(role, layout.optional[role]) + [None] * (role not in named)
            return choices
        return None

    def _readings_as(self, name: str, layout: Layout) -> Iterator[Schema]:
        choices = self._choices(name, layout)
        if choices is None:
            return
        of_all = {role: column for role, column in self.named.roles.items() if role in (*_OF_ALL, "lifecycle")}
        blank = self.named._replace(roles={}, ids=self.named.ids or self._preset.ids, is_log=self._preset.is_log)
        for columns in product(*choices.values()):
            schema = blank.with_roles(name, **dict(zip(choices, columns, strict=True)))
            if len(set(schema.roles.values())) < len(schema.roles):
                continue
            schema = self._with_families(schema.with_roles(name, **of_all))
            spare = [column for column in self._unignored if column in self.spare(schema) or normalised(column) == "id"]
            choices_of_id = (
                [schema.ids] if schema.ids else id_choices(self.head, schema, spare, self._is_one_of_several)
            )
            schemas = (schema._replace(ids=ids) for ids in choices_of_id[:MAX_CANDIDATES])
            yield from (schema for schema in schemas if layout.holds(self.head, schema, self.options))

    @cached_property
    def _header_grid(self) -> tuple[Label, ...]:
        return tuple(header_times(self.free).names)

    def _with_families(self, schema: Schema) -> Schema:
        """Add the columns that play one role together: the times of a grid, or the states of a binary table."""
        named = tuple(require_column(self.head.names, name, "columns") for name in names_of(self.options.columns))
        if schema.layout in GRIDS:
            return schema._replace(grid=named or self._header_grid)
        if schema.layout != "binary":
            return schema
        others = [
            name for name in self.spare(schema) if not layouts.COVARIATE.match(name) and not layouts.ANY_ID.match(name)
        ]
        marks = (name for name in others if self.head.kind(name) != "nothing" and self.head.is_flag(name))
        return schema._replace(marks=named or tuple(marks))

    def _with_plain_rivals(self, schema: Schema) -> Schema:
        """Take in the columns whose role is beyond doubt."""
        rivals = Rivals(self.head, schema, self.free, self.options).first()
        return self._with_plain_rivals(rivals[0].schema) if len(rivals) == 1 and rivals[0].is_plain else schema

    def _rank(self, schema: Schema) -> tuple[int, int]:
        """Say how sure a reading is, by its names and then by how many of its roles look like covariates."""
        head, roles = self.head, schema.roles
        has_several_rows = bool(schema.clocks) and head.repeats(schema.ids)
        # One state may well be switched on and off.
        needed_to_vary = [roles[role] for role in ("time", "start", "duration", "state") if role in roles]
        needed_to_vary = needed_to_vary[:1] if schema.layout == "switches" else needed_to_vary
        n_fixed = sum(head.is_fixed(name, schema.ids) for name in needed_to_vary if has_several_rows)
        has_exact_clock = any(normalised(name) in (*CLOCK_ROLES, "stop") for name in schema.clocks)
        if has_exact_clock or (has_several_rows and len(schema.instants) == 2 and not n_fixed):
            return 0, n_fixed
        if has_several_rows and FILE not in schema.ids:
            return 1, n_fixed
        return (2 if schema.layout in GRIDS else 4 if schema.layout == "sequences" else 3), n_fixed

    def _refuse_rivals(self, schema: Schema) -> None:
        rivals = Rivals(self.head, schema, self.free, self.options).first()
        if rivals:
            columns = list(dict.fromkeys(rival.column for rival in rivals))
            readings = [Reading(rival.meaning, {**as_options(rival.schema), **rival.options}) for rival in rivals]
            passed_over = [name for name in columns if name not in schema.columns]
            confirmed = as_options(schema) | {"ignore": [*names_of(self.options.ignore), *passed_over]}
            if not passed_over:
                confirmed = as_options(schema) | {"layout": schema.layout}
            meaning = f"{listing(passed_over)} can be passed over" if passed_over else "the rows hold states"
            cause = f"Column {listing(columns)} could {'play a' if passed_over else 'have another'} role."
            raise ambiguous(cause, *readings, Reading(meaning, confirmed))
        other_ids = [] if self.named.ids else id_rivals(self.head, schema, self.spare(schema))
        if other_ids:
            # With a clock that starts anew, its own id would shuffle several paths together.
            may_be_right = self.head.is_unique(schema.ids[0])
            schemas = [schema._replace(ids=ids) for ids in other_ids] + [schema] * may_be_right
            raise ambiguous(f"Column {show(schema.ids[0])} may not have one value for each path.", *described(schemas))

    def _no_reading(self) -> DataError:
        """Name the role that is missing, in the layout that lacks fewest."""
        is_asked = self.options.layout != "auto" or any(getattr(self.options, name) is not None for name in _TELLING)
        shapes = [
            (name, shape)
            for name, layout in LAYOUTS.items()
            for shape in layout.shapes
            if self._allows(name, layout) and (is_asked or name in ("events", "spells", "durations", "switches"))
            if set(self.named.roles) <= {*shape, *layout.optional, *_OF_ALL, "lifecycle"}
        ]
        columns = f"the columns are {listing(self.head.names, 15)}"
        if not shapes:
            given = [option for option in (*self.named.roles, *_TELLING) if getattr(self.options, option) is not None]
            where = (
                "No layout takes"
                if self.options.layout == "auto"
                else f"The layout {self.options.layout} does not take"
            )
            return DataError(
                f"{where} {' and '.join(dict.fromkeys(given))} together.", "Leave out what does not apply."
            )
        lacking = [[role for role in shape if not self.candidates(role, shape[role])] for _, shape in shapes]
        (name, shape), missing = min(zip(shapes, lacking, strict=True), key=lambda pair: len(pair[1]))
        if missing and len(missing) == len(shape) > 1:
            return NoReadingError(
                f"No layout is plain, since {columns}.",
                "Name them with id=, state= and time= (or start= and end=, or duration=, or columns= and times=).",
                "Name them with --id, --state and --time (or --start and --end, or --duration, or --columns).",
            )
        if len(self._header_grid) > 2 and self.options.layout == "auto" and not self.named.clocks:
            name, missing = "wide", []
        role = missing[0] if missing else {"outcomes": "state", "binary": "columns"}.get(name, "id")
        remedy = "Name it with {}"
        if (name, role) == ("events", "state"):
            remedy += ". If each state has a column of 0 and 1, name these with {} and the time with {}"
        return NoReadingError(
            f"There is no {role} column; {columns}.",
            remedy.format(f"{role}=", "columns=", "time=") + ".",
            remedy.format(f"--{role}", "--columns", "--time") + ".",
        )

    def check_options(self, schema: Schema) -> None:
        """Raise if an option was given that the layout does not take."""
        options = self.options
        given = {
            "until": is_export(options.until),
            "inclusive": options.inclusive,
            "changing": schema.changing,
            "censored": options.censored is not None,
        }
        for option in [option for option, is_given in given.items() if is_given]:
            takers = [name for name, layout in LAYOUTS.items() if option in layout.options]
            if schema.layout not in takers:
                raise DataError(
                    f"{option} is for {listing(takers, 9)}, and the layout is {schema.layout}.", "Leave it out."
                )
        if options.lifecycle and schema.layout not in ("events", "switches"):
            raise DataError(f"lifecycle is for rows with one time, and the layout is {schema.layout}.", "Leave it out.")


def as_options(schema: Schema) -> dict[str, Any]:
    """Give the options that name a reading's columns."""
    options: dict[str, Any] = {}
    if schema.ids:
        options["id"] = schema.ids[0] if len(schema.ids) == 1 else list(schema.ids)
    for role, name in schema.roles.items():
        if role != "lifecycle":
            options[role] = [schema.dates[name], name] if name in schema.dates else name
    if schema.layout in ("wide", "sequences", "binary"):
        options["layout"] = schema.layout
    return options


def described(schemas: list[Schema]) -> list[Reading]:
    """Word each reading by the roles in which they differ."""
    calls = [as_options(schema) for schema in schemas]
    readings = []
    for schema, call in zip(schemas, calls, strict=True):
        differing = [
            role for role in call if role != "layout" and any(call[role] != other.get(role) for other in calls)
        ]
        phrases = [f"the {role} is {' with '.join(map(show, names_of(call[role])))}" for role in differing]
        meaning = " and ".join(phrases) or f"the layout is {schema.layout}"
        readings.append(Reading(meaning if len(schemas) > 1 else "these roles are right", call))
    return readings
