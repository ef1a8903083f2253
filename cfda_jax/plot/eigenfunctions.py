"""Pictures of components as functions of time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.errors import check_count
from cfda_jax.plot.arguments import chosen_codes
from cfda_jax.plot.components import component_name
from cfda_jax.plot.figures import panel, panels
from cfda_jax.plot.labels import height_for_legend, legend, literal, separate_thousands, set_title
from cfda_jax.plot.style import INK, Colors, dash, palette, state_colors
from cfda_jax.plot.time_axis import label_time

N_TIMES = 401
# Where a state is rarer than this, its encoding rests on so few individuals that it would swamp the scale.
RARE_SHARE = 0.002
# The scale turns logarithmic if rare states reach so many times as far as the others.
MAX_OVERSHOOT = 3
# The height of the strip of actual states, on the scale of the indicators.
STRIP_HEIGHT = 0.05
N_DEFAULT_PANELS = 6


def _time_grid(model: Decomposition) -> np.ndarray:
    check_is_fitted(model)
    start, end = model.basis_.window
    return np.linspace(start, end, N_TIMES)


def encoding(
    model: Decomposition,
    component: int = 0,
    band: bool = False,
    level: float = 0.95,
    states: Label | Sequence[Label] = None,
    *,
    colors: Colors = None,
    ax: Axes | None = None,
    simultaneous: bool = False,
) -> Axes:
    """Draw a component's function for each state: its encoding, or the eigenfunction of an MFPCA.

    An encoding is drawn thin where under 0.2% of the individuals are in the state. If it is huge there, the outer parts
    of the axis are logarithmic.

    Parameters
    ----------
    model : estimator
        The fitted model.
    component : int
        The component, counted from 0.
    band : bool
        Whether to shade the confidence band.
    level : float
        The level of confidence.
    states : label, list of labels or None
        The states to show.
    colors : mapping, list or None
        A colour for each state.
    ax : Axes or None
        Where to draw. By default a new figure is made.
    simultaneous : bool
        Whether to shade a band that holds each state's whole curve, and not only each point.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> model = cf.OptimalEncoding(n_components=2).fit(paths)
    >>> axes = cf.plot.encoding(model)
    """
    times = _time_grid(model)
    curves = model.component_curves(times, component)
    codes = chosen_codes(model.states_, states)
    # An MFPCA's eigenfunctions stay small in rare states.
    min_share = RARE_SHARE if hasattr(model, "encoding") else 0
    is_common = curves.probabilities >= min_share
    common_values = np.where(is_common, curves.values, np.nan)
    has_band = band or simultaneous
    if has_band:
        bounds = model.confidence_band(times, component, level, simultaneous)
        lower, upper = (np.where(is_common, bound.to_numpy(), np.nan) for bound in bounds)

    labels = [model.states_[code] for code in codes]
    shades = state_colors(model.states_, colors)
    ax = panel(ax, height=height_for_legend(labels))
    ax.axhline(0, color="#BBBBBB", linewidth=0.8)
    lines = []
    for code in codes:
        style: dict[str, Any] = {"color": shades[code], "linestyle": dash(code)}
        ax.plot(times, curves.values[:, code], linewidth=0.6, **style)
        lines += ax.plot(times, common_values[:, code], linewidth=2, **style)
        if has_band:
            ax.fill_between(times, lower[:, code], upper[:, code], color=shades[code], alpha=0.2, linewidth=0)

    thick_values = curves.values[:, codes][is_common[:, codes]]
    if len(thick_values):
        _compress_tails(ax, usual_size=np.abs(thick_values).max())
    ax.set(ylabel=component_name(model, component), xlim=model.basis_.window)
    label_time(ax, model.time_scale_, model.basis_.window)
    legend(ax, labels, lines)
    return ax


def _compress_tails(ax: Axes, usual_size: float) -> None:
    """Make the scale logarithmic beyond the usual size, so that rare states neither are cut nor flatten the rest."""
    largest_size = np.abs(ax.dataLim.intervaly).max()
    if usual_size > 0 and largest_size > MAX_OVERSHOOT * usual_size:
        linear_limit = 10.0 ** np.ceil(np.log10(usual_size / 3))
        ax.set_yscale("symlog", linthresh=linear_limit, linscale=2)
        separate_thousands(ax.yaxis)
        note = f"log scale beyond ±{linear_limit:g} "
        ax.text(1, 0, note, transform=ax.transAxes, ha="right", va="bottom", fontsize=9, color=INK)


def reconstruction(
    model: OptimalEncoding | CategoricalMFPCA,
    paths: Cohort,
    id: Label = None,
    *,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw one individual's reconstructed indicators, under a strip of their actual states.

    Parameters
    ----------
    model : estimator
        The fitted model.
    paths : Trajectories or events table
        The cohort.
    id : label or None
        The individual, by default the first.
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
    >>> model = cf.OptimalEncoding(n_components=2).fit(paths)
    >>> axes = cf.plot.reconstruction(model, paths)
    """
    cohort = Trajectories(records_of(paths))
    individual = cohort[0] if id is None else cohort.select([id])
    times = _time_grid(model)
    indicators = model.reconstruct(individual, times).to_numpy()
    shades = state_colors(model.states_, colors)

    ax = panel(ax, height=height_for_legend(model.states_))
    lines = []
    for code, indicator in enumerate(indicators.T):
        lines += ax.plot(times, indicator, color=shades[code], linestyle=dash(code))
    records = records_of(individual).in_states(model.states_)
    _draw_strip(ax, records, shades, y=max(1, indicators.max()) + 0.08)
    label_time(ax, model.time_scale_, model.basis_.window)
    ax.set(ylabel="Reconstructed indicator", xlim=model.basis_.window)
    set_title(ax, f"Id {literal(individual.ids[0], 60)}")
    legend(ax, model.states_, lines)
    return ax


def _draw_strip(ax: Axes, records: Records, shades: list[str], y: float) -> None:
    """Draw one path's spells as a strip at the height y. If they overlap, each state has a strip above the last."""
    spells = records.spells()
    offsets = STRIP_HEIGHT * spells.codes if records.has_overlaps else 0
    ax.barh(
        y + offsets,
        width=spells.ends - spells.starts,
        height=STRIP_HEIGHT,
        left=spells.starts,
        color=np.array(shades)[spells.codes],
    )


def variation(
    model: CategoricalMFPCA, component: int = 0, states: Label | Sequence[Label] = None, *, colors: Colors = None
) -> np.ndarray:
    """Draw an MFPCA's mean curves, and those one standard deviation up and down a component.

    Parameters
    ----------
    model : estimator
        The fitted model.
    component : int
        The component, counted from 0.
    states : label, list of labels or None
        The states to show. By default they are the six that weigh most.
    colors : mapping, list or None
        A colour for each state.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> model = cf.CategoricalMFPCA(n_components=2).fit(paths)
    >>> axes = cf.plot.variation(model)
    """
    times = _time_grid(model)[:-1]
    means = model.mean(times).to_numpy()
    eigenfunction = model.eigenfunction(times, component).to_numpy()
    shifts = model.eigenvalues_[component] ** 0.5 * eigenfunction
    importances = model.importance_.to_numpy()[component]
    shades = state_colors(model.states_, colors)
    codes = np.argsort(-importances)[:N_DEFAULT_PANELS] if states is None else chosen_codes(model.states_, states)

    axes = panels(len(codes), n_columns=3, width=2.5, height=2.3, legend_width=0.9, sharex=True, sharey=True)
    has_long_ticks = model.time_scale_.logged or model.time_scale_.calendar
    for ax, code in zip(axes, codes, strict=True):
        ax.plot(times, means[:, code], color=INK, linewidth=1)
        ax.plot(times, means[:, code] + shifts[:, code], color=shades[code], linestyle="-", linewidth=2)
        ax.plot(times, means[:, code] - shifts[:, code], color=shades[code], linestyle="--", linewidth=2)
        label_time(ax, model.time_scale_, model.basis_.window)
        # The label of the time axis moves to the figure.
        time_label = ax.get_xlabel()
        ax.set_xlabel("")
        ax.tick_params(axis="x", labelrotation=45 if has_long_ticks else 0)
        set_title(ax, f"{literal(model.states_[code], 22)} ({importances[code]:.0%})", fontsize=9)

    marks = {
        "high score": Line2D([], [], color=INK, linewidth=2),
        "mean": Line2D([], [], color=INK, linewidth=1),
        "low score": Line2D([], [], color=INK, linewidth=2, linestyle="--"),
    }
    figure = axes[0].figure
    legend(figure, list(marks), list(marks.values()), title=component_name(model, component))
    figure.supxlabel(time_label, fontsize=10)
    figure.supylabel("Probability", fontsize=10)
    return axes


def correlation_ratio(model: OptimalEncoding, n_components: int = 3, *, ax: Axes | None = None) -> Axes:
    """Draw how much of each score's variance the state at each time explains.

    Parameters
    ----------
    model : estimator
        The fitted model.
    n_components : int
        The most components to show.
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
    >>> ax = cf.plot.correlation_ratio(cf.OptimalEncoding().fit(paths))
    """
    check_count("n_components", n_components)
    times = _time_grid(model)
    n_shown = min(n_components, model.n_components_)

    ax = panel(ax, height=3.4)
    lines = []
    for component, shade in enumerate(palette(n_shown)):
        lines += ax.plot(model.correlation_ratio(times, component), color=shade, linestyle=dash(component))
    ax.set(ylabel="Variance explained by the state", xlim=model.basis_.window, ylim=(0, None))
    label_time(ax, model.time_scale_, model.basis_.window)
    legend(ax, [component_name(model, component) for component in range(n_shown)], lines)
    return ax
