"""Pictures of real-valued curves and of their clustering tree."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.curves.base import Curves
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.fcubt import FCUBT
from cfda_jax.curves.multivariate import MultivariateCurves
from cfda_jax.errors import DataError
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.index import paths
from cfda_jax.plot.style import INK, as_groups, ink_on, legend, literal, palette, panel, panels, set_title

MAX_LINES = 2000
MAX_NAMED = 8


def _image(data: Curves, ax: Axes) -> None:
    counts = data.mask.sum(axis=0)
    image = np.ma.masked_where(counts == 0, np.nansum(data.values, axis=0) / counts.clip(1))
    ax.figure.colorbar(ax.pcolormesh(*data.times, image.T, shading="nearest", rasterized=True), ax=ax)
    ax.set_xlabel(f"Mean of {len(data):,} images" if len(data) > 1 else f"Id {literal(data.ids[0])}")
    add_fallback_fonts([ax.xaxis.label])


def _lines(data: Curves, groups: Any, ax: Axes) -> None:
    groups = data.groups if groups is None else groups
    groups = list(map(str, data.ids)) if groups is None and len(data) <= MAX_NAMED else groups
    grouping, rows = (
        None if groups is None else as_groups(groups, data.ids),
        slice(None, None, 1 + (len(data) - 1) // MAX_LINES),
    )
    shades = [*palette(1 if grouping is None else len(grouping.categories)), "#CCCCCC"]
    shown = data[rows].to_irregular() if isinstance(data, DenseCurves) else data[rows]
    colors = np.array(shades)[np.zeros(len(shown), int) if grouping is None else grouping.codes[rows]]
    opacity = float(np.clip(6 / len(shown) ** 0.6, 0.06, 1))
    ax.add_collection(
        LineCollection(
            list(np.dstack([shown.times, shown.values])),
            colors=list(colors),
            alpha=opacity,
            linewidths=1.2,
            rasterized=len(shown) > 200,
        )
    )
    if shown.n_points.min() < 15:
        ax.scatter(
            shown.times[shown.mask],
            shown.values[shown.mask],
            7,
            colors.repeat(shown.n_points),
            alpha=opacity,
            linewidths=0,
        )
    ax.autoscale()
    ax.set(
        xlabel="Time", ylabel="Value" if len(shown) == len(data) else f"Value ({len(shown):,} of {len(data):,} curves)"
    )
    if grouping is not None:
        legend(ax, list(grouping.categories), shades[:-1])


def curves(data: Any, groups: ArrayLike | None = None, *, ax: Axes | None = None) -> Any:
    """Draw curves as lines, or the mean of images.

    Parameters
    ----------
    data : DenseCurves, IrregularCurves or MultivariateCurves
        The curves.
    groups : array-like, Series or None
        The group of each individual. A Series is matched by id.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes or ndarray of Axes
        The axes, or a panel for each component of `MultivariateCurves`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(40, n_functions=2, random_state=0)
    >>> ax = cf.plot.curves(curves)
    """
    if isinstance(data, MultivariateCurves):
        if ax is not None:
            raise DataError("Several components need several panels.", "Leave ax= out, or plot one of .components.")
        axes = panels(len(data.components), 2, 5.2, 3.8)
        for own, (name, component) in zip(axes, data.components.items(), strict=True):
            curves(component, groups, ax=own)
            set_title(own, literal(name, 40))
        return axes
    if isinstance(data, Trajectories):
        return paths(data, groups, sort=True, ax=ax)
    if not isinstance(data, Curves) or not len(data):
        raise DataError("There are no curves to draw.", "Give DenseCurves, IrregularCurves or MultivariateCurves.")
    ax = panel(ax)
    if data.values.ndim == 3:
        if groups is not None:
            raise DataError(
                "One picture shows one mean image, so it takes no groups.", "Plot each group's images apart."
            )
        _image(data, ax)
    else:
        _lines(data, groups, ax)
    return ax


def tree(model: FCUBT, *, ax: Axes | None = None) -> Axes:
    """Draw an `FCUBT` tree with the size of each node. Leaves have their cluster's colour, so joined ones share it.

    Parameters
    ----------
    model : estimator
        The fitted model.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(40, n_functions=2, random_state=0)
    >>> ax = cf.plot.tree(cf.curves.FCUBT(random_state=0).fit(curves))
    """
    check_is_fitted(model)
    leaves, shades = sorted(model.leaf_labels_), palette(model.n_clusters_)
    depth = max(map(len, leaves))
    ax = panel(ax, max(5.5, 1.5 + 0.6 * len(leaves)), max(2.5, 0.8 * depth + 1))
    places = {leaf: float(place) for place, leaf in enumerate(leaves)}
    for node in sorted(model.node_sizes_, key=len, reverse=True):
        if node not in places:
            left, right = places[f"{node}0"], places[f"{node}1"]
            places[node] = (left + right) / 2
            ax.plot([left, places[node], right], np.array([1, 0, 1]) + len(node), color=INK, linewidth=1)
        shade = shades[model.leaf_labels_[node]] if node in model.leaf_labels_ else "white"
        box = {"boxstyle": "round,pad=0.4", "facecolor": shade, "edgecolor": INK}
        ax.text(
            places[node],
            len(node),
            f"{model.node_sizes_[node]:,}",
            ha="center",
            va="center",
            bbox=box,
            color=ink_on(shade),
        )
    ax.set(xlim=(-0.6, len(leaves) - 0.4), ylim=(depth + 0.4, -0.4))
    ax.set_axis_off()
    legend(ax, [f"Cluster {number}" for number in range(model.n_clusters_)], shades)
    return ax
