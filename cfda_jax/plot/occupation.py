"""Pictures of estimated state probabilities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.data.aliases import Label
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.arguments import chosen_codes
from cfda_jax.plot.figures import panel
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.labels import height_for_legend, legend, literal, shortened
from cfda_jax.plot.style import INK, Colors, dash, state_colors
from cfda_jax.plot.time_axis import MAX_TICKS, label_time

# An estimate with more steps than this is drawn on so many even times.
MAX_TIMES = 1025
MAX_RISK_ROWS = 5
# The table of the numbers at risk is placed in points from the lower left corner of the axes.
NAMES_X = -22
HEADING_Y = -26
FIRST_ROW_Y = -40
ROW_SPACING = 13


class _RiskRow(NamedTuple):
    """A row of the table under the axis, with the number at risk at each tick."""

    name: str
    counts: np.ndarray
    color: str


def aalen_johansen(
    model: AalenJohansen | Cohort,
    level: float = 0.95,
    simultaneous: bool = False,
    states: Label | Sequence[Label] = None,
    *,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the estimated state probabilities with their bands, over the numbers at risk.

    Parameters
    ----------
    model : AalenJohansen or Trajectories
        The fitted model, or paths to which one is fitted.
    level : float
        The level of confidence.
    simultaneous : bool
        Whether the band is to hold a state's whole curve over these times, and not only each point.
    states : label, list of labels or None
        The states to show.
    colors : mapping, list or None
        A colour for each state.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> ax = cf.plot.aalen_johansen(paths)
    """
    if not isinstance(model, AalenJohansen):
        model = AalenJohansen().fit(model)
    check_is_fitted(model)
    codes = chosen_codes(model.states_, states)
    times = model.times_
    if len(times) > MAX_TIMES:
        times = np.linspace(*model.window_, MAX_TIMES)
    probabilities = model.probabilities(times)
    lower, upper = model.confidence_band(times, level, simultaneous)

    labels = [model.states_[code] for code in codes]
    shades = state_colors(model.states_, colors)
    ax = panel(ax, height=height_for_legend(labels, least=4.6))
    lines = []
    for code in codes:
        lines += ax.step(times, probabilities.iloc[:, code], where="post", color=shades[code], linestyle=dash(code))
        ax.fill_between(
            times, lower.iloc[:, code], upper.iloc[:, code], step="post", color=shades[code], alpha=0.2, linewidth=0
        )
    ax.set(ylabel="Probability", xlim=model.window_, ylim=(0, None))
    label_time(ax, model.time_scale_, model.window_)
    ticks = _fix_ticks(ax, *model.window_)
    _write_risk_table(ax, ticks, _risk_rows(model, ticks, codes, shades))
    legend(ax, labels, lines)
    return ax


def _fix_ticks(ax: Axes, start: float, end: float) -> np.ndarray:
    """Fix the ticks of the time axis, so that the table's columns stay under them, and give them."""
    if isinstance(ax.xaxis.get_major_locator(), AutoLocator):
        ticks = np.asarray(MaxNLocator(MAX_TICKS).tick_values(start, end))
    else:
        ticks = ax.get_xticks()  # `label_time` has chosen them
    ticks = ticks[(ticks >= start) & (ticks <= end)]
    ax.set_xticks(ticks)
    return ticks


def _risk_rows(model: AalenJohansen, times: np.ndarray, codes: list[int], shades: list[str]) -> list[_RiskRow]:
    """Give a row for each of these states that is ever left, or one for all states if these are many or none."""
    counts = model.at_risk(times).to_numpy()
    has_exits = model.has_exits_
    transient_codes = [code for code in codes if has_exits[code]]
    if not 0 < len(transient_codes) <= MAX_RISK_ROWS:
        return [_RiskRow("all", counts @ has_exits, INK)]
    return [
        _RiskRow(literal(shortened(model.states_[code], 17)), counts[:, code], shades[code]) for code in transient_codes
    ]


def _write_risk_table(ax: Axes, times: np.ndarray, rows: list[_RiskRow]) -> None:
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 9, "va": "top", "annotation_clip": False}
    corner = (0, 0)
    ax.annotate("At risk", corner, (NAMES_X, HEADING_Y), xycoords="axes fraction", ha="right", weight="bold", **style)
    for row_number, row in enumerate(rows):
        y = FIRST_ROW_Y - ROW_SPACING * row_number
        ax.annotate(row.name, corner, (NAMES_X, y), xycoords="axes fraction", ha="right", color=row.color, **style)
        for time, count in zip(times, row.counts, strict=True):
            ax.annotate(f"{count:,}", (time, 0), (0, y), xycoords=("data", "axes fraction"), ha="center", **style)
    add_fallback_fonts(ax.texts)
