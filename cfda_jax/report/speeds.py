"""Who is slower: what the terminal and the report say of each group's time until its cases are done."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.data.aliases import Label
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import in_readable_unit, seconds_in, unit_name
from cfda_jax.data.time_units import SECONDS
from cfda_jax.describe.cases import case_durations, seen_until
from cfda_jax.describe.durations import time_to
from cfda_jax.describe.kaplan_meier import kaplan_meier
from cfda_jax.errors import show
from cfda_jax.report import choices
from cfda_jax.report.evidence import ALPHA, are_clear
from cfda_jax.report.phrases import any_of, counted
from cfda_jax.report.privacy import MIN_MEMBERS, hidden_levels
from cfda_jax.wording import joined

# The horizon is the time within which this share is done, or for which the rest has been followed if that is shorter.
HORIZON_SHARE = 0.9
# Of more groups than this, a sentence names the slowest and the quickest.
MAX_NAMED = 8


def usual_horizon(paths: Trajectories, done: Sequence[Label] | None) -> float:
    """Give a round time within which most cases are done, and for which enough have been followed."""
    records = records_as_read(paths)
    curve = kaplan_meier(case_durations(records, done))
    (mostly_done,) = curve.quantiles([HORIZON_SHARE])
    followed = np.quantile(seen_until(records) - records.starts, HORIZON_SHARE, method="higher")
    # Where most cases are done at once, only the others can differ.
    horizon = float(np.fmin(mostly_done or curve.times[-1], followed))
    if not horizon > 0:
        return np.nan
    unit_length, _ = _unit_for(horizon, records.scale)
    step = unit_length * 10 ** (np.floor(np.log10(horizon / unit_length)) - 1)
    # Rounding up keeps within the window the cases that all end at one time.
    rounded = step * (np.floor(horizon / step + 1e-9) + 1)
    return float(f"{rounded if rounded <= followed else rounded - step:.12g}")


def _unit_for(duration: float, scale: TimeScale) -> tuple[float, str]:
    """Choose the longest unit that a duration fills. Give its length in the paths' unit, and its name."""
    if scale.working is None and (seconds_in(scale) or np.inf) > SECONDS["days"]:
        return 1.0, unit_name(scale) or "units of time"
    factor, unit = in_readable_unit(duration, scale)
    return 1 / factor, unit


class Speeds:
    """The `tables` of `time_to` for each of some groupings, which are columns with a label for each path."""

    def __init__(
        self, paths: Trajectories, done: Sequence[Label], groupings: Sequence[pd.Series], show_ids: bool = False
    ) -> None:
        records = records_as_read(paths)
        named_states = list(done) or None
        self.scale = records.scale._replace(calendar=False)
        self._goal = f"reach {any_of(done)}" if done else "finish"
        horizon = usual_horizon(paths, named_states)

        self.tables: dict[str, pd.DataFrame] = {}
        self.shown_tables: dict[str, pd.DataFrame] = {}
        """The same without the groups that would show individuals."""
        for labels in groupings:
            table = time_to(paths, named_states, by=labels)
            if horizon < table["horizon"].iloc[0]:
                table = time_to(paths, named_states, by=labels, horizon=horizon)
            name = "group" if labels.name is None else str(labels.name)
            self.tables[name] = table
            self.shown_tables[name] = table if show_ids else table[~table.index.isin(hidden_levels(labels, paths))]

        medians = pd.concat(self.tables.values())["median"]
        typical_time = medians.median() if medians.gt(0).any() else horizon
        self.unit_length, self.unit = _unit_for(typical_time, self.scale)

    def findings(self) -> Iterator[str]:
        """Yield for each grouping a paragraph on its medians, and one on the differences that are beyond chance."""
        for name, shown in self.shown_tables.items():
            n_hidden = len(self.tables[name]) - len(shown)
            if shown.empty:
                yield f"The times by {name} would show individuals. They are in time_to.csv."
                continue
            text = self._medians_text(name, shown)
            if n_hidden:
                text += f" time_to.csv also has {counted(n_hidden, 'group')} of under {MIN_MEMBERS} cases."
            yield text
            if len(shown) > 1 and shown.attrs["reference"] in shown.index:
                yield self._differences_text(name, shown)

    def number(self, duration: float) -> str:
        """Word a duration without the `unit`, which is the same for all."""
        count = duration / self.unit_length
        return f"{count:,.0f}" if abs(count) >= 9.95 else np.format_float_positional(float(f"{count:.2g}"), trim="-")

    def _with_unit(self, duration: float) -> str:
        number = self.number(duration)
        return f"{number} {self.unit.replace('s of', ' of').removesuffix('s') if number == '1' else self.unit}"

    def _medians_text(self, name: str, table: pd.DataFrame) -> str:
        medians = table["median"].dropna().sort_values(ascending=False, kind="stable")
        sentences = []
        if len(medians):
            n_unnamed = max(len(medians) - MAX_NAMED, 0)
            named = medians.drop(medians.index[MAX_NAMED // 2 :][:n_unnamed])
            (slowest, longest_median), *others = named.items()
            text = f"Cases with {name} {show(slowest)} take a median of {self._with_unit(longest_median)}"
            text += f" to {self._goal}"
            if others:
                phrases = [f"with {show(level)} {self._with_unit(median)}" for level, median in others]
                text += f", {'and ' if len(others) == 1 else ''}those {joined(phrases)}"
            sentences.append(f"{text}.")
            if n_unnamed:
                sentences.append(f"Between the slowest and the quickest lie {counted(n_unnamed, 'more group')}.")
        unknown = table.index[table["median"].isna()]
        if len(unknown):
            sentences.append(
                f"With {name} {_some_of(unknown)}, too many cases are still open for the median time to {self._goal} "
                "to be known."
            )
        elif table["open"].any():
            sentences.append("Open cases are allowed for.")
        return " ".join(sentences)

    def _differences_text(self, name: str, table: pd.DataFrame) -> str:
        """Compare each group's mean with that of the largest, and claim only the differences that are clear."""
        reference = table.attrs["reference"]
        others = table.drop(index=[reference])
        p_values = _p_values(others)
        is_clear = are_clear(p_values)
        is_judged = ~np.isnan(p_values)
        horizon = self._with_unit(table["horizon"].iloc[0])
        largest = f"the largest group, {show(reference)}"

        sentences = []
        if is_clear.any():
            clear = others[is_clear].sort_values("difference", key=abs, ascending=False)
            phrases = [self._difference_phrase(level, row) for level, row in clear.head(MAX_NAMED).iterrows()]
            if len(clear) > MAX_NAMED:
                phrases.append(f"{counted(len(clear) - MAX_NAMED, 'more group')} differ by less")
            mean = self._with_unit(table.loc[reference, "mean"])
            sentences.append(
                f"Of its first {horizon}, a case in {largest}, is open for {mean} on average. Against that, "
                f"{joined(phrases)}."
            )
        if (is_judged & ~is_clear).any():
            sentences.append(
                f"There is no clear evidence that cases with {name} {_some_of(others.index[is_judged & ~is_clear])} "
                f"are slower or quicker than {largest}, over their first {horizon}."
            )
        if not is_judged.all():
            sentences.append(f"The log tells too little of {name} {_some_of(others.index[~is_judged])} to judge.")
        if len(self.tables) > 1:
            sentences.append("This does not allow for the other covariates.")
        return " ".join([*sentences, *choices.design_unit(table.attrs["unit"])])

    def _difference_phrase(self, level: Label, row: pd.Series) -> str:
        direction = "longer" if row["difference"] > 0 else "less"
        least, most = sorted([abs(row["difference_lower"]), abs(row["difference_upper"])])
        interval = f"95% interval {self.number(least)} to {self.number(most)}"
        return f"one with {show(level)} takes {self._with_unit(abs(row['difference']))} {direction} ({interval})"


def _some_of(levels: pd.Index) -> str:
    """Name some levels as alternatives, and count those beyond `MAX_NAMED`."""
    names = [show(level) for level in levels[:MAX_NAMED]]
    if len(levels) > MAX_NAMED:
        names.append(f"{len(levels) - MAX_NAMED} more")
    *first, last = names
    return f"{', '.join(first)} or {last}" if first else last


def _p_values(table: pd.DataFrame) -> np.ndarray:
    """Turn the intervals of some groups' differences into t-tests. A group of too few cases gets NaN."""
    degrees = table["count"].where(table["count"] >= MIN_MEMBERS) - 1
    errors = (table["difference_upper"] - table["difference"]) / stdtrit(degrees, 1 - ALPHA / 2)
    # Groups whose cases all take one time have no error, and then differ only if their means do.
    errors = errors.clip(lower=1e-9 * table["horizon"])
    return np.asarray(2 * stdtr(degrees, -(table["difference"] / errors).abs()))
