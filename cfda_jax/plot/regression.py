"""Pictures of effects over time: of covariates on the states, and of the states on a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from sklearn.utils.validation import check_is_fitted

from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.plot.style import (
    Colors,
    chosen_states,
    dash,
    legend,
    legend_height,
    literal,
    panel,
    panels,
    set_title,
    state_colors,
)
from cfda_jax.plot.time_axis import label_time
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.regression.differences import Period
from cfda_jax.regression.state_regression import StateRegression

TIMES = 201
# By default so many states are drawn, those that move the predictions most.
MOST_STATES = 10
# A curve is thin where its state has less than this share of the cohort.
RARE = 0.02


def worths(model: Predictor, only: Label, states: Label | Sequence[Label], colors: Colors, ax: Axes | None) -> Any:
    """A panel for each score, or `only` for this class's."""
    times = effect_times(model)
    effects, shares, names = model.effect_curves(times)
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
            set_title(own, literal(f"{'Log odds of' if len(names) == 1 else 'Class'} {names[place]}", 44), fontsize=11)
        label_time(own, model.time_scale_, model.basis_.window)
    legend(axes[0] if len(axes) == 1 else axes[0].figure, labels, lines)
    if states is None and len(shown) < len(model.states_) and ax is None:
        axes[0].figure.suptitle(f"The {len(shown)} of {len(model.states_)} states that count most", fontsize=11)
    return axes[0] if len(axes) == 1 else axes


def effect_times(model: StateRegression | Predictor) -> np.ndarray:
    check_is_fitted(model)
    start, end = model.basis_.window
    return np.linspace(start, end, TIMES)


def effects(
    model: StateRegression | Predictor,
    term: str | None = None,
    level: float = 0.95,
    simultaneous: bool = True,
    states: Label | Sequence[Label] = None,
    *,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Any:
    """Draw what a term adds to each state's probability over time. It is thick in the periods of `differences`.

    For a classifier or a regressor it draws what time in each state adds to the prediction, without bands.

    Parameters
    ----------
    model : estimator
        The fitted model.
    term : str or None
        A term of the formula, or one of its columns, or a class of a classifier. By default all are drawn.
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
    Axes or ndarray of Axes
        The axes, or a panel for each of several columns.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> paths = paths.with_covariates({"odd": paths.ids % 2})
    >>> ax = cf.plot.effects(cf.StateRegression("odd").fit(paths), "odd")
    """
    if isinstance(model, Predictor):
        return worths(model, term, states, colors, ax)
    times, shown, shades = (
        effect_times(model),
        chosen_states(model.states_, states),
        state_colors(model.states_, colors),
    )
    places = model.formula_terms_.places_of(term) if term else list(range(len(model.terms_)))[1:] or [0]
    if ax is not None and len(places) > 1:
        raise DataError(
            "Several columns need several panels.",
            f"Leave ax= out, or choose one of {listing([model.terms_[own] for own in places], 12)}.",
        )
    labels = [model.states_[code] for code in shown]
    axes = (
        [panel(ax, height=legend_height(labels))]
        if len(places) == 1
        else panels(len(places), 2, 4.2, 3.0, 1.2, sharex=True)
    )
    evidence = model.evidence(level)
    if evidence.lacks_periods:
        warn("This model was saved without its differences, so no curve is drawn thick. Fit it again for these.")
    periods = evidence.periods
    for own, place in zip(axes, places, strict=True):
        name = model.terms_[place]
        values = model.effect(name, times).to_numpy()
        lower, upper = map(np.asarray, model.confidence_band(name, times, level, simultaneous))
        own.axhline(0, color="#999999", linewidth=0.8)
        lines: list[Line2D] = []
        for code in shown:
            style: dict[str, Any] = {"color": shades[code], "linestyle": dash(code)}
            own.fill_between(times, lower[:, code], upper[:, code], color=shades[code], alpha=0.15, linewidth=0)
            lines += own.plot(times, values[:, code], linewidth=1.1, **style)
            clear = _times_within([period for period in periods if period[:2] == (place, code)], times)
            own.plot(clear, np.interp(clear, times, values[:, code]), linewidth=3, **style)
        own.set(ylabel="Change in probability", xlim=model.basis_.window)
        set_title(own, literal(name, 44), fontsize=11)
        label_time(own, model.time_scale_, model.basis_.window)
    legend(axes[0] if len(axes) == 1 else axes[0].figure, labels, lines)
    return axes[0] if len(axes) == 1 else axes


def _times_within(periods: list[Period], times: np.ndarray) -> np.ndarray:
    """With NaN between the periods."""
    runs = ([own.start, *times[(times > own.start) & (times < own.end)], own.end, np.nan] for own in periods)
    return np.array([time for run in runs for time in run])
