"""Lists every reading that fits a table, and takes the only one."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.data.layouts.header_times import header_times
from cfda_jax.errors import DataError, Reading, ambiguous, check_choice, listing, show
from cfda_jax.io import layouts
from cfda_jax.io.calls import as_options, clause, described
from cfda_jax.io.head import Head
from cfda_jax.io.ids import id_choices, id_rivals
from cfda_jax.io.layouts import GRIDS, LAYOUTS, Layout, Role
from cfda_jax.io.named import named_schema
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.presets import preset_of
from cfda_jax.io.rivals import MOST_SHARED, Rival, Rivals
from cfda_jax.io.row_rules import rows_hold
from cfda_jax.io.schema import CLOCK_ROLES, FILE, ROW_NAMES, Schema, find_column, require_column

# Any layout has these roles, if the user names them.
_OF_ALL = ("weight", "group", "lifecycle")
# These options tell the layout. The others that only some layouts take are checked once it is known.
_TELLING = ("to", "initial", "censored", "milestones", "bins", "columns", "times")
MAX_CANDIDATES = 4
# The grounds for a reading, from the surest down. A date in rows that make no path is likely a covariate.
_OWN_NAMES_OR_SPELLS, _PATHS, _GRID, _NAMED_SEQUENCES, _NO_PATHS, _SEQUENCES = range(6)


class NoReadingError(DataError):
    """The columns' names fit no layout."""


class Matcher:
    """Matches the first rows of a table with the layouts. `declared` are roles that the file itself names."""

    def __init__(self, head: Head, options: Options, declared: Mapping[str, Label], is_one_of_several: bool) -> None:
        check_choice("layout", options.layout, ("auto", *LAYOUTS))
        self.head = head
        self.options = options
        self._declared = declared
        self._is_one_of_several = is_one_of_several
        self._telling = [option for option in _TELLING if getattr(options, option) is not None]
        ignoring = [name for name in names_of(options.ignore) if name not in ("", FILE)]
        ignored = {*ROW_NAMES, *(normalised(require_column(head.names, name, "ignore")) for name in ignoring)}
        self._unignored = [name for name in head.names if normalised(name) not in ignored]
        self.named = named_schema(head.names, options)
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

    def rivals(self, schema: Schema) -> list[Rival]:
        """List the readings that give a role to a column which this one passes over."""
        return Rivals(self.head, schema, self.spare(schema), self.options).first()

    @cached_property
    def header_grid(self) -> tuple[Label, ...]:
        """The columns whose names are times."""
        return tuple(header_times(self.free).names)

    def only_reading(self) -> Schema:
        """Give the reading that fits. Raise if none does, if several do, or if it passes over a rival."""
        schemas = self.readings()
        if not schemas:
            raise self._no_reading()
        if len(schemas) > 1:
            columns = dict.fromkeys(name for schema in schemas for name in (*schema.ids, *schema.roles.values()))
            raise ambiguous(f"Columns {listing(columns, 8)} can be read in several ways.", *described(schemas))
        (schema,) = schemas
        # What the other columns seem to be depends on whose rows they are, unless the id only lacks a part.
        other_ids = [] if self.named.ids else id_rivals(self.head, schema, self.spare(schema))
        if len(other_ids) < 2:
            self._refuse_rivals(schema)
        if other_ids:
            calls = [as_options(Schema("auto", ids)) for ids in other_ids]
            cause = f"Column {show(schema.ids[0])} may not have one value for each path."
            raise ambiguous(cause, *(Reading(clause(call), call) for call in calls))
        return schema

    def readings(self) -> list[Schema]:
        """List the surest readings whose rows hold, without those that another extends."""
        schemas = []
        for name, layout in self._allowed_layouts().items():
            for schema in map(self.with_plain_rivals, self._readings_as(name, layout)):
                if schema not in schemas:
                    schemas.append(schema)
        if len(schemas) < 2:
            return schemas
        doubts = [self._doubt(schema) for schema in schemas]
        surest = [schema for schema, doubt in zip(schemas, doubts, strict=True) if doubt == min(doubts)]
        return [schema for schema in surest if not any(set(schema.columns) < set(other.columns) for other in surest)]

    def _allowed_layouts(self) -> dict[str, Layout]:
        if self.options.layout != "auto":
            return {self.options.layout: LAYOUTS[self.options.layout]}
        given = set(self._telling)
        return {
            name: layout
            for name, layout in LAYOUTS.items()
            if name in (self._preset.layouts or LAYOUTS) and given <= set(layout.options)
            if not layout.needs or given & set(layout.needs)
        }

    def _shapes(self, layout: Layout) -> list[Mapping[str, Role]]:
        """List a layout's shapes that have all the roles which the user has named."""
        return [shape for shape in layout.shapes if set(self.named.roles) <= {*shape, *layout.optional, *_OF_ALL}]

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
                # This refuses two columns of one name.
                return [find_column(self.head.names, normalised(name)) for name in columns[:MAX_CANDIDATES]]
        return []

    def _choices(self, layout: Layout) -> dict[str, list[Label]] | None:
        """Give the candidates for each role of the layout's first shape that has them all. None leaves a role out."""
        for shape in self._shapes(layout):
            choices = {role: self.candidates(role, vocabulary) for role, vocabulary in shape.items()}
            if all(choices.values()):
                for role, vocabulary in layout.optional.items():
                    columns = self.candidates(role, vocabulary)
                    choices.setdefault(role, columns if role in self.named.roles else [*columns, None])
                return choices
        return None

    def _readings_as(self, name: str, layout: Layout) -> Iterator[Schema]:
        choices = self._choices(layout)
        # An end that is named is that of a spell, unless the layout is named too.
        if choices is None or (name == "events" and self.options.layout == "auto" and "end" in self.named.roles):
            return
        of_all = {role: column for role, column in self.named.roles.items() if role in _OF_ALL}
        blank = self.named._replace(roles={}, ids=self.named.ids or self._preset.ids, is_log=self._preset.is_log)
        for columns in product(*choices.values()):
            schema = blank.with_roles(name, **dict(zip(choices, columns, strict=True)))
            if len(set(schema.roles.values())) == len(schema.roles):
                schemas = self._with_ids(self._with_families(schema.with_roles(name, **of_all)))
                yield from (schema for schema in schemas if rows_hold(self.head, schema, self.options))

    def _with_ids(self, schema: Schema) -> list[Schema]:
        if schema.ids:
            return [schema]
        # The column called id may have been named for another role too, such as the group.
        spare = set(self.spare(schema))
        names = [name for name in self._unignored if name in spare or normalised(name) == "id"]
        choices = id_choices(self.head, schema, names, self._is_one_of_several)
        return [schema._replace(ids=ids) for ids in choices[:MAX_CANDIDATES]]

    def _with_families(self, schema: Schema) -> Schema:
        """Add the columns that play one role together: the times of a grid, or the states of a binary table."""
        head = self.head
        named = tuple(require_column(head.names, name, "columns") for name in names_of(self.options.columns))
        if schema.layout in GRIDS:
            return schema._replace(grid=named or self.header_grid)
        if schema.layout != "binary":
            return schema
        others = (name for name in self.spare(schema) if not layouts.COVARIATE.match(name))
        flags = (name for name in others if not layouts.ANY_ID.match(name) and head.is_flag(name))
        return schema._replace(marks=named or tuple(name for name in flags if head.kind(name) != "nothing"))

    def with_plain_rivals(self, schema: Schema) -> Schema:
        """Take in the columns whose role is beyond doubt."""
        rivals = self.rivals(schema)
        return self.with_plain_rivals(rivals[0].schema) if len(rivals) == 1 and rivals[0].is_plain else schema

    def _doubt(self, schema: Schema) -> tuple[int, int]:
        """Give the grounds for a reading, and how many of its columns look like covariates. Less is surer."""
        head, ids = self.head, schema.ids
        if schema.layout == "sequences":
            return _NAMED_SEQUENCES if layouts.ANY_SEQUENCE.match(schema.roles["state"]) else _SEQUENCES, 0
        if not schema.clocks:
            return _GRID, 0
        has_own_name = any(normalised(name) in layouts.OWN_CLOCKS for name in schema.clocks)
        if not head.repeats(ids):
            return _OWN_NAMES_OR_SPELLS if has_own_name else _NO_PATHS, 0
        fixed = [name for name in schema.clocks if head.is_fixed(name, ids)]
        state = schema.roles.get("state")
        # A state that is the same for everyone may well be switched on and off.
        if (
            state is not None
            and head.is_fixed(state, ids)
            and (schema.layout != "switches" or head.varies(state, [FILE]))
        ):
            fixed.append(state)
        has_bounds = len(schema.instants) == 2
        if has_bounds and "to" not in schema.roles and head.share_repeated([*ids, *schema.instants]) > MOST_SHARED:
            fixed.append(schema.instants[1])
        if has_own_name or (has_bounds and not fixed):
            return _OWN_NAMES_OR_SPELLS, len(fixed)
        stands_still = schema.roles.get("time") in fixed
        return _NO_PATHS if stands_still or FILE in ids else _PATHS, len(fixed)

    def _refuse_rivals(self, schema: Schema) -> None:
        rivals = self.rivals(schema)
        if not rivals:
            return
        columns = list(dict.fromkeys(rival.column for rival in rivals))
        readings = [Reading(rival.meaning, {**as_options(rival.schema), **rival.options}) for rival in rivals]
        passed_over = [name for name in columns if name not in schema.columns]
        if not passed_over:
            as_read = Reading("the rows hold states", as_options(schema) | {"layout": schema.layout})
            raise ambiguous(f"Column {listing(columns)} could have another role.", *readings, as_read)
        ignoring = as_options(schema) | {"ignore": [*names_of(self.options.ignore), *passed_over]}
        as_read = Reading(f"{listing(passed_over)} can be passed over", ignoring)
        subject = "Column" if len(columns) == 1 else "Columns"
        raise ambiguous(f"{subject} {listing(columns)} could play a role.", *readings, as_read)

    def _no_reading(self) -> DataError:
        """Name the role that is missing, in the shape that lacks fewest."""
        is_open = self.options.layout == "auto"
        allowed = self._allowed_layouts()
        if is_open and not self._telling:
            allowed = {name: allowed[name] for name in ("events", "spells", "durations", "switches") if name in allowed}
        shapes = [(name, shape) for name, layout in allowed.items() for shape in self._shapes(layout)]
        if not shapes:
            given = " and ".join(dict.fromkeys([*self.named.roles, *self._telling]))
            subject = "No layout takes" if is_open else f"The layout {self.options.layout} does not take"
            return DataError(f"{subject} {given} together.", "Leave out what does not apply.")

        lacking = [[role for role in shape if not self.candidates(role, shape[role])] for _, shape in shapes]
        (name, shape), missing = min(zip(shapes, lacking, strict=True), key=lambda pair: len(pair[1]))
        columns = f"the columns are {listing(self.head.names, 15)}"
        if len(missing) == len(shape) > 1:
            return NoReadingError(
                f"No layout is plain, since {columns}.",
                "Name them with id=, state= and time= (or start= and end=, or duration=, or columns= and times=).",
                "Name them with --id, --state and --time (or --start and --end, or --duration, or --columns).",
            )
        role = missing[0] if missing else {"outcomes": "state", "binary": "columns"}.get(name, "id")
        if is_open and len(self.header_grid) > 2 and not self.named.clocks:
            role = "id"
        remedy, flags = f"Name it with {role}=.", f"Name it with --{role}."
        if (name, role) == ("events", "state"):
            remedy += " If each state has a column of 0 and 1, name these with columns= and the time with time=."
            flags += " If each state has a column of 0 and 1, name these with --columns and the time with --time."
        return NoReadingError(f"There is no {role} column; {columns}.", remedy, flags)
