"""Pictures of estimated state probabilities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, MaxNLocator
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.data.aliases import Label
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.style import (
    INK,
    Colors,
    chosen_states,
    dash,
    legend,
    legend_height,
    literal,
    panel,
    shortened,
    state_colors,
)
from cfda_jax.plot.time_axis import label_time

RISK_TICKS = 6


def _numbers_at_risk(ax: Axes, model: AalenJohansen, shown: list[int], shades: list[str]) -> None:
    """A row under the axis for each state that is ever left, or one for all if these are many."""
    start, end = model.window_
    has_own_ticks = not isinstance(ax.xaxis.get_major_locator(), AutoLocator)
    ticks = ax.get_xticks() if has_own_ticks else np.asarray(MaxNLocator(RISK_TICKS).tick_values(start, end))
    ticks = ticks[(ticks >= start) & (ticks <= end)]
    ax.set_xticks(ticks)
    counts = model.at_risk(ticks).to_numpy()
    left = model.has_exits_
    rows = [
        (literal(shortened(model.states_[code], 17)), counts[:, code], shades[code]) for code in shown if left[code]
    ]
    rows = rows if 0 < len(rows) <= 5 else [("all", counts @ left, INK)]
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": 9, "va": "top", "annotation_clip": False}
    ax.annotate("At risk", (0, 0), (-22, -26), xycoords="axes fraction", ha="right", weight="bold", **style)
    for place, (name, row, shade) in enumerate(rows):
        drop = -40 - 13 * place
        ax.annotate(name, (0, 0), (-22, drop), xycoords="axes fraction", ha="right", color=shade, **style)
        for tick, count in zip(ticks, row, strict=True):
            ax.annotate(f"{count:,}", (tick, 0), (0, drop), xycoords=("data", "axes fraction"), ha="center", **style)
    add_fallback_fonts(ax.texts)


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
    model = model if isinstance(model, AalenJohansen) else AalenJohansen().fit(model)
    check_is_fitted(model)
    times, shown = model.times_, chosen_states(model.states_, states)
    times = times if len(times) <= 1025 else np.linspace(*model.window_, 1025)
    shares, (lower, upper) = model.probabilities(times), model.confidence_band(times, level, simultaneous)
    labels, shades, lines = [model.states_[code] for code in shown], state_colors(model.states_, colors), []
    ax = panel(ax, height=legend_height(labels, 4.6))
    for code in shown:
        lines += ax.step(times, shares.iloc[:, code], where="post", color=shades[code], linestyle=dash(code))
        ax.fill_between(
            times, lower.iloc[:, code], upper.iloc[:, code], step="post", color=shades[code], alpha=0.2, linewidth=0
        )
    ax.set(ylabel="Probability", xlim=model.window_, ylim=(0, None))
    label_time(ax, model.time_scale_, model.window_)
    _numbers_at_risk(ax, model, shown, shades)
    legend(ax, labels, lines)
    return ax
