"""The state probabilities of each type or group, in a panel each."""

from typing import Any

import numpy as np
import pandas as pd

import cfda_jax.describe as describe
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import hides_time
from cfda_jax.data.export import as_times
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.records import Records
from cfda_jax.describe.expected_paths import expected_shares
from cfda_jax.describe.grouping import groups_of
from cfda_jax.errors import DataError
from cfda_jax.estimator.frames import by_time
from cfda_jax.plot.figures import panels
from cfda_jax.plot.labels import count_lines, height_for_legend, legend, literal, set_title
from cfda_jax.plot.style import Colors, dash, state_colors
from cfda_jax.plot.time_axis import label_time

MAX_PANELS = 24
# Expected paths are drawn at the times in the data, unless these are more. They are then drawn at so many even ones.
MAX_TIMES = 201
# The sizes of a panel and of a line of its title are in inches.
PANEL_WIDTH = 2.6
PANEL_HEIGHT = 1.8
TITLE_LINE_HEIGHT = 0.17
LEGEND_WIDTH = 1.6
# A row has so many panels, unless fewer fill the rows better.
MAX_COLUMNS = 4
COLUMNS_BY_PANELS = {4: 2, 5: 3, 6: 3, 9: 3}


def draw_shares(ax: Any, table: pd.DataFrame, shades: list[str], ribbon: bool) -> list[Any]:
    """Draw a table with a row per time and a column per state, and give the states' marks for a legend."""
    times = table.index.to_numpy()
    marks: list[Any] = []
    if ribbon:
        ax.stackplot(times, table.fillna(0).to_numpy().T, colors=shades, step="post", linewidth=0)
        marks += shades
    else:
        for code, probabilities in enumerate(table.to_numpy().T):
            marks += ax.step(times, probabilities, where="post", color=shades[code], linestyle=dash(code))
    ax.margins(x=0, y=0 if ribbon else 0.03)
    return marks


def group_panels(
    paths: Cohort, groups: Any, times: Times | None, prolong: bool | None, ribbon: bool | None, colors: Colors
) -> np.ndarray:
    """Draw `state_probabilities` for each group, under its name and size."""
    records = records_as_read(paths)
    grouping = groups_of(records, groups, "groups")
    grouping[records.weights == 0] = np.nan
    grouping = grouping.remove_unused_categories()
    n_groups = len(grouping.categories)
    if not 1 <= n_groups <= MAX_PANELS:
        raise DataError(f"There are {n_groups:,} groups.", f"A picture has room for 1 to {MAX_PANELS} panels.")

    is_clustering = hasattr(groups, "labels_")
    if is_clustering and prolong is not False and hides_time(as_modelled(records)):
        tables = _expected_tables(as_modelled(records), grouping, times)
    else:
        members = [records.take(np.flatnonzero(grouping.codes == code)) for code in range(n_groups)]
        tables = [describe.state_probabilities(Trajectories(group), times, prolong).sort_index() for group in members]

    if ribbon is None:
        ribbon = not records.has_overlaps
    titles = _titles(records, grouping, prefix="Type " if is_clustering else "")
    axes = _panels_for(titles, list(records.states))
    shades = state_colors(records.states, colors)
    window = min(table.index[0] for table in tables), max(table.index[-1] for table in tables)
    for ax, table, title in zip(axes, tables, titles, strict=True):
        marks = draw_shares(ax, table, shades, ribbon)
        set_title(ax, title, fontsize=10, y=1)
        label_time(ax, records.scale, window)
        time_label = ax.get_xlabel()
        ax.set_xlabel("")

    axes[0].set_ylim(bottom=0)
    figure = axes[0].figure
    figure.supxlabel(time_label, fontsize=10)
    figure.supylabel("Probability among those observed" if prolong is False else "Probability", fontsize=10)
    legend(figure, list(records.states), marks)
    return axes


def _expected_tables(records: Records, grouping: pd.Categorical, times: Times | None) -> list[pd.DataFrame]:
    """Give each type's mean of its members' expected paths, which is NaN outside the window."""
    assert records.censoring is not None
    start, end = records.censoring.window
    if times is None:
        times = np.unique(np.append(records.times, (start, end)))
        if len(times) > MAX_TIMES:
            times = np.linspace(start, end, MAX_TIMES)
    grid = np.sort(as_times(times))
    shares = expected_shares(records, grouping, grid.clip(start, end))
    shares[:, (grid < start) | (grid > end)] = np.nan
    return [by_time(type_shares, grid, records.states) for type_shares in shares]


def _titles(records: Records, grouping: pd.Categorical, prefix: str) -> list[str]:
    """Name each group, over the number of its members and their share of the weight."""
    weights = pd.Series(records.weights).groupby(grouping, observed=True)
    are_frequencies = records.design is not None and records.design.weights == "frequency"
    counts = weights.sum() if are_frequencies else weights.size()
    shares = weights.sum() / weights.sum().sum()
    remark = " weighted" if records.is_weighted and not are_frequencies else ""

    titles = []
    for name, count, share in zip(grouping.categories, counts, shares, strict=True):
        percentage = "<1%" if share < 0.005 else f"{share:.0%}"
        titles.append(f"{prefix}{literal(name)}\nn = {count:,.0f} ({percentage}{remark})")
    return titles


def _panels_for(titles: list[str], states: list[Any]) -> np.ndarray:
    """Lay out a panel for each title, in full rows where that is possible, and with room for the states' legend."""
    n_panels = len(titles)
    n_columns = COLUMNS_BY_PANELS.get(n_panels, MAX_COLUMNS)
    n_rows = np.ceil(n_panels / n_columns)
    height = PANEL_HEIGHT + TITLE_LINE_HEIGHT * max(count_lines(title) for title in titles)
    height = max(height, height_for_legend(states, least=2.6) / n_rows)
    return panels(
        n_panels,
        n_columns=n_columns,
        width=PANEL_WIDTH,
        height=height,
        legend_width=LEGEND_WIDTH,
        sharex=True,
        sharey=True,
    )
