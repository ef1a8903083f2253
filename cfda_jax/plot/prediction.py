"""The picture of what time in each state is worth to a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cfda_jax.aliases import Label
from cfda_jax.errors import DataError, listing, show
from cfda_jax.plot.style import Colors, chosen_states, dash, legend, legend_height, literal, panel, panels, state_colors
from cfda_jax.plot.time_axis import label_time
from cfda_jax.prediction.predictor import Predictor

TIMES = 201
# By default so many states are drawn, those that move the predictions most.
MOST_STATES = 10
# A curve is thin where its state has less than this share of the cohort.
RARE = 0.02


def worths(model: Predictor, only: Label, states: Label | Sequence[Label], colors: Colors, ax: Axes | None) -> Any:
    """A panel for each score, or `only` for this class's."""
    times, effects, shares = model._curves(TIMES)
    names = model._score_names
    if only is not None and only not in names:
        raise DataError(f"There is no score for {show(only)}.", f"The scores are those of {listing(names, 12)}.")
    places = range(len(names)) if only is None else [names.index(only)]
    if ax is not None and len(places) > 1:
        raise DataError(
            "Several classes need several panels.", f"Leave ax= out, or choose one of {listing(names, 12)}."
        )
    shown = chosen_states(model.states_, states)
    if states is None:
        shown = sorted(np.argsort(-(effects[places] ** 2 * shares).sum(axis=(0, 1)))[:MOST_STATES].tolist())
    labels = [model.states_[code] for code in shown]
    shades = state_colors(model.states_, colors)
    axes = (
        [panel(ax, height=legend_height(labels))]
        if len(places) == 1
        else panels(len(places), 2, 4.2, 3.0, 1.2, sharex=True)
    )
    for own, place in zip(axes, places, strict=True):
        own.axhline(0, color="#999999", linewidth=0.8)
        lines: list[Line2D] = []
        for code in shown:
            style: dict[str, Any] = {"color": shades[code], "linestyle": dash(code)}
            curve = effects[place, :, code]
            own.plot(times, np.where(shares[:, code] > 0, curve, np.nan), linewidth=0.7, **style)
            lines += own.plot(times, np.where(shares[:, code] >= RARE, curve, np.nan), linewidth=2.2, **style)
        own.set(ylabel="Worth of a unit of time", xlim=model.basis_.window)
        if hasattr(model, "classes_"):
            own.set_title(literal(f"{'Log odds of' if len(names) == 1 else 'Class'} {names[place]}", 44), fontsize=11)
        label_time(own, model._scale, model.basis_.window)
    legend(axes[0] if len(axes) == 1 else axes[0].figure, labels, lines)
    if states is None and len(shown) < len(model.states_) and ax is None:
        axes[0].figure.suptitle(f"The {len(shown)} of {len(model.states_)} states that count most", fontsize=11)
    return axes[0] if len(axes) == 1 else axes
