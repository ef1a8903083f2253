"""Pictures of effects over time: of covariates on the states, and of the states on a prediction."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from sklearn.utils.validation import check_is_fitted

from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.plot.arguments import chosen_codes
from cfda_jax.plot.figures import panel, panels
from cfda_jax.plot.labels import height_for_legend, legend, literal, set_title
from cfda_jax.plot.style import Colors, dash, state_colors
from cfda_jax.plot.time_axis import label_time
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.regression.differences import Period
from cfda_jax.regression.state_regression import StateRegression

N_TIMES = 201
# By default a predictor's picture has so many states, those that move the predictions most.
MAX_STATES = 10
# A predictor's curve is thin where its state has less than this share of the cohort.
RARE_SHARE = 0.02
TITLE_WIDTH = 44
ZERO_LINE_COLOR = "#999999"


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
    check_is_fitted(model)
    times = np.linspace(*model.basis_.window, N_TIMES)
    if isinstance(model, Predictor):
        axes = _draw_predictor(model, times, term, states, colors, ax)
    else:
        axes = _draw_regression(model, times, term, level, simultaneous, states, colors, ax)
    return axes[0] if len(axes) == 1 else axes


def _draw_regression(
    model: StateRegression,
    times: np.ndarray,
    term: str | None,
    level: float,
    simultaneous: bool,
    states: Label | Sequence[Label],
    colors: Colors,
    given_ax: Axes | None,
) -> Any:
    """Draw a panel for each column of the design that belongs to `term`, and give the panels."""
    codes = chosen_codes(model.states_, states)
    shades = state_colors(model.states_, colors)
    columns = _columns_to_draw(model, term)
    if given_ax is not None and len(columns) > 1:
        names = [model.terms_[column] for column in columns]
        raise DataError(
            "Several columns need several panels.", f"Leave ax= out, or choose one of {listing(names, 12)}."
        )
    labels = [model.states_[code] for code in codes]
    axes = _effect_panels(len(columns), labels, given_ax)
    evidence = model.evidence(level)
    if evidence.lacks_periods:
        warn("This model was saved without its differences, so no curve is drawn thick. Fit it again for these.")

    for ax, column in zip(axes, columns, strict=True):
        name = model.terms_[column]
        curves = model.effect(name, times).to_numpy()
        lower, upper = map(np.asarray, model.confidence_band(name, times, level, simultaneous))
        ax.axhline(0, color=ZERO_LINE_COLOR, linewidth=0.8)
        lines: list[Line2D] = []
        for code in codes:
            style: dict[str, Any] = {"color": shades[code], "linestyle": dash(code)}
            ax.fill_between(times, lower[:, code], upper[:, code], color=shades[code], alpha=0.15, linewidth=0)
            lines += ax.plot(times, curves[:, code], linewidth=1.1, **style)
            periods = [period for period in evidence.periods if period.column == column and period.code == code]
            significant_times = _times_within(periods, times)
            ax.plot(significant_times, np.interp(significant_times, times, curves[:, code]), linewidth=3, **style)
        ax.set(ylabel="Change in probability", xlim=model.basis_.window)
        set_title(ax, literal(name, TITLE_WIDTH), fontsize=11)
        label_time(ax, model.time_scale_, model.basis_.window)
    _shared_legend(axes, labels, lines)
    return axes


def _columns_to_draw(model: StateRegression, term: str | None) -> list[int]:
    """Give the design's columns for a term. By default they are all but the intercept, unless that stands alone."""
    if term:
        return model.formula_terms_.places_of(term)
    n_columns = len(model.terms_)
    return list(range(1, n_columns)) if n_columns > 1 else [0]


def _times_within(periods: list[Period], times: np.ndarray) -> np.ndarray:
    """Give each period's start, the times inside it and its end. A NaN after each breaks the line that joins them."""
    line_times = []
    for period in periods:
        inside = times[(times > period.start) & (times < period.end)]
        line_times += [period.start, *inside, period.end, np.nan]
    return np.array(line_times)


def _draw_predictor(
    model: Predictor,
    times: np.ndarray,
    score_name: Label,
    states: Label | Sequence[Label],
    colors: Colors,
    given_ax: Axes | None,
) -> Any:
    """Draw a panel for each of a predictor's scores, or only for that of one class, and give the panels."""
    curves = model.effect_curves(times)
    names = curves.score_names
    if score_name is not None and score_name not in names:
        raise DataError(f"There is no score for {show(score_name)}.", f"The scores are those of {listing(names, 12)}.")
    scores = list(range(len(names))) if score_name is None else [names.index(score_name)]
    if given_ax is not None and len(scores) > 1:
        raise DataError(
            "Several classes need several panels.", f"Leave ax= out, or choose one of {listing(names, 12)}."
        )
    if states is None:
        influence = (curves.effects[scores] ** 2 * curves.probabilities).sum(axis=(0, 1))
        codes = sorted(np.argsort(-influence)[:MAX_STATES].tolist())
    else:
        codes = chosen_codes(model.states_, states)
    labels = [model.states_[code] for code in codes]
    shades = state_colors(model.states_, colors)

    axes = _effect_panels(len(scores), labels, given_ax)
    for ax, score in zip(axes, scores, strict=True):
        ax.axhline(0, color=ZERO_LINE_COLOR, linewidth=0.8)
        lines: list[Line2D] = []
        for code in codes:
            style: dict[str, Any] = {"color": shades[code], "linestyle": dash(code)}
            effect = curves.effects[score, :, code]
            probability = curves.probabilities[:, code]
            ax.plot(times, np.where(probability > 0, effect, np.nan), linewidth=0.7, **style)
            lines += ax.plot(times, np.where(probability >= RARE_SHARE, effect, np.nan), linewidth=2.2, **style)
        ax.set(ylabel="Worth of a unit of time", xlim=model.basis_.window)
        if hasattr(model, "classes_"):
            title = f"Log odds of {names[score]}" if len(names) == 1 else f"Class {names[score]}"
            set_title(ax, literal(title, TITLE_WIDTH), fontsize=11)
        label_time(ax, model.time_scale_, model.basis_.window)
    _shared_legend(axes, labels, lines)
    if states is None and len(codes) < len(model.states_) and given_ax is None:
        axes[0].figure.suptitle(f"The {len(codes)} of {len(model.states_)} states that count most", fontsize=11)
    return axes


def _effect_panels(n_panels: int, labels: list[Label], given_ax: Axes | None) -> Any:
    """Give a list or an array of so many panels, with room for a legend of these labels."""
    if n_panels == 1:
        return [panel(given_ax, height=height_for_legend(labels))]
    return panels(n_panels, n_columns=2, width=4.2, height=3.0, legend_width=1.2, sharex=True)


def _shared_legend(axes: Any, labels: list[Label], lines: list[Line2D]) -> None:
    """Put the legend beside the only panel, or beside the figure of several."""
    legend(axes[0] if len(axes) == 1 else axes[0].figure, labels, lines)
