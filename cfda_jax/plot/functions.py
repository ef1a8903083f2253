"""Pictures of components as functions of time."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.data.aliases import Label
from cfda_jax.errors import check_count
from cfda_jax.plot.components import component_name
from cfda_jax.plot.style import (
    INK,
    Colors,
    chosen_states,
    dash,
    legend,
    legend_height,
    literal,
    palette,
    panel,
    panels,
    set_title,
    state_colors,
    thousands,
)
from cfda_jax.plot.time_axis import label_time

# Where a state is rarer than this, its encoding rests on so few that it would swamp the scale.
RARE = 0.002


def _grid(model: Decomposition) -> np.ndarray:
    check_is_fitted(model)
    return np.linspace(model.basis_.window[0], model.basis_.window[1], 401)


def _compress_tails(ax: Axes, usual: float) -> None:
    """Beyond the usual size the scale turns logarithmic, so that rare states neither are cut nor flatten the rest."""
    if usual > 0 and np.abs(ax.dataLim.intervaly).max() > 3 * usual:
        linear = 10.0 ** np.ceil(np.log10(usual / 3))
        ax.set_yscale("symlog", linthresh=linear, linscale=2)
        thousands(ax.yaxis)
        ax.text(
            1,
            0,
            f"log scale beyond ±{linear:g} ",
            transform=ax.transAxes,
            ha="right",
            va="bottom",
            fontsize=9,
            color=INK,
        )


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
    grid = _grid(model)
    values, probabilities = model.component_curves(grid, component)
    shown = chosen_states(model.states_, states)
    bounds = (
        [frame.to_numpy() for frame in model.confidence_band(grid, component, level, simultaneous)]
        if band or simultaneous
        else [values, values]
    )
    common = probabilities >= (RARE if hasattr(model, "encoding") else 0)
    labels, shades, lines = [model.states_[code] for code in shown], state_colors(model.states_, colors), []
    ax = panel(ax, height=legend_height(labels))
    ax.axhline(0, color="#BBBBBB", linewidth=0.8)
    for code in shown:
        ax.plot(grid, values[:, code], color=shades[code], linewidth=0.6, linestyle=dash(code))
        lines += ax.plot(
            grid,
            np.where(common[:, code], values[:, code], np.nan),
            color=shades[code],
            linewidth=2,
            linestyle=dash(code),
        )
        if band or simultaneous:
            low, high = (np.where(common[:, code], bound[:, code], np.nan) for bound in bounds)
            ax.fill_between(grid, low, high, color=shades[code], alpha=0.2, linewidth=0)
    if common[:, shown].any():
        _compress_tails(ax, np.abs(values[:, shown][common[:, shown]]).max())
    ax.set(ylabel=component_name(model, component), xlim=model.basis_.window)
    label_time(ax, model.time_scale_, model.basis_.window)
    legend(ax, labels, lines)
    return ax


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
    one, grid = cohort[0] if id is None else cohort.select([id]), _grid(model)
    values, shades = model.reconstruct(one, grid).to_numpy(), state_colors(model.states_, colors)
    ax = panel(ax, height=legend_height(model.states_))
    lines = [ax.plot(grid, own, color=shades[code], linestyle=dash(code))[0] for code, own in enumerate(values.T)]
    spells, base = records_of(one).in_states(model.states_).spells(), max(1, values.max()) + 0.08
    lane = 0.05 * spells.codes if records_of(one).has_overlaps else 0
    ax.barh(base + lane, spells.ends - spells.starts, 0.05, spells.starts, color=np.array(shades)[spells.codes])
    label_time(ax, model.time_scale_, model.basis_.window)
    ax.set(ylabel="Reconstructed indicator", xlim=model.basis_.window)
    set_title(ax, f"Id {literal(one.ids[0], 60)}")
    legend(ax, model.states_, lines)
    return ax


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
    grid = _grid(model)[:-1]
    mean, change = model.mean(grid).to_numpy(), model.eigenfunction(grid, component).to_numpy()
    weights, shades = model.importance_.to_numpy()[component], state_colors(model.states_, colors)
    shown = np.argsort(-weights)[:6] if states is None else chosen_states(model.states_, states)
    axes = panels(len(shown), 3, 2.5, 2.3, 0.9, sharex=True, sharey=True)
    for ax, code in zip(axes, shown, strict=True):
        ax.plot(grid, mean[:, code], color=INK, linewidth=1)
        for sign, style in ((1, "-"), (-1, "--")):
            moved = mean[:, code] + sign * model.eigenvalues_[component] ** 0.5 * change[:, code]
            ax.plot(grid, moved, color=shades[code], linestyle=style, linewidth=2)
        label_time(ax, model.time_scale_, model.basis_.window)
        time_label = ax.get_xlabel()
        ax.set_xlabel("")
        ax.tick_params(axis="x", labelrotation=45 * (model.time_scale_.logged or model.time_scale_.calendar))
        set_title(ax, f"{literal(model.states_[code], 22)} ({weights[code]:.0%})", fontsize=9)
    marks = [Line2D([], [], color=INK, linewidth=width) for width in (2, 1, 2)]
    marks[-1].set_linestyle("--")
    figure = axes[0].figure
    legend(figure, ["high score", "mean", "low score"], marks, component_name(model, component))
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
    grid, ax, shown = _grid(model), panel(ax, height=3.4), range(min(n_components, model.n_components_))
    lines = [
        ax.plot(model.correlation_ratio(grid, own), color=shade, linestyle=dash(own))[0]
        for own, shade in zip(shown, palette(len(shown)), strict=True)
    ]
    ax.set(ylabel="Variance explained by the state", xlim=model.basis_.window, ylim=(0, None))
    label_time(ax, model.time_scale_, model.basis_.window)
    legend(ax, [component_name(model, own) for own in shown], lines)
    return ax
