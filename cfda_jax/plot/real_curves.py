"""Pictures of real-valued curves and of their clustering tree."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.curves.base import Curves, are_images
from cfda_jax.curves.containers import DenseCurves
from cfda_jax.curves.fcubt import FCUBT
from cfda_jax.curves.multivariate import MultivariateCurves
from cfda_jax.curves.tree import children
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.errors import DataError
from cfda_jax.plot.arguments import as_groups
from cfda_jax.plot.figures import panel, panels
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.index import paths
from cfda_jax.plot.labels import cluster_names, legend, literal, set_title
from cfda_jax.plot.style import INK, group_colors, ink_on, palette

MAX_LINES = 2000
# More lines than this are saved as pixels even in a vector format.
MAX_VECTOR_LINES = 200
# So few curves without groups each get a colour, and their id in the legend.
MAX_NAMED_CURVES = 8
# If a curve has fewer points than this, all points are marked.
MIN_POINTS_UNMARKED = 15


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
        return _draw_components(data, groups)
    if isinstance(data, Trajectories):
        return paths(data, groups, sort=True, ax=ax)
    if not isinstance(data, Curves) or not len(data):
        raise DataError("There are no curves to draw.", "Give DenseCurves, IrregularCurves or MultivariateCurves.")
    ax = panel(ax)
    if not are_images(data):
        _draw_lines(ax, data, groups)
    elif groups is None:
        _draw_mean_image(ax, data)
    else:
        raise DataError("One picture shows one mean image, so it takes no groups.", "Plot each group's images apart.")
    return ax


def _draw_components(data: MultivariateCurves, groups: ArrayLike | None) -> np.ndarray:
    axes = panels(len(data.components), n_columns=2, width=5.2, height=3.8)
    for ax, (name, component) in zip(axes, data.components.items(), strict=True):
        curves(component, groups, ax=ax)
        set_title(ax, literal(name, 40))
    return axes


def _draw_mean_image(ax: Axes, images: Curves) -> None:
    counts = images.mask.sum(axis=0)
    mean = np.ma.masked_where(counts == 0, np.nansum(images.values, axis=0) / counts.clip(1))
    row_grid, column_grid = images.times
    mesh = ax.pcolormesh(row_grid, column_grid, mean.T, shading="nearest", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set_xlabel(f"Mean of {len(images):,} images" if len(images) > 1 else f"Id {literal(images.ids[0])}")
    add_fallback_fonts([ax.xaxis.label])


def _draw_lines(ax: Axes, data: Curves, groups: Any) -> None:
    """Draw the curves, or an even sample of very many, coloured by group."""
    if groups is None:
        groups = data.groups
    if groups is None and len(data) <= MAX_NAMED_CURVES:
        groups = [str(label) for label in data.ids]
    grouping = None if groups is None else as_groups(groups, data.ids)
    shades = group_colors(grouping)

    stride = ceil_divide(len(data), MAX_LINES)
    shown = data[::stride]
    if isinstance(shown, DenseCurves):
        shown = shown.to_irregular()
    group_codes = np.zeros(len(shown), int) if grouping is None else grouping.codes[::stride]
    line_colors = np.array(shades)[group_codes]
    # The more lines there are, the fainter each is.
    opacity = float(np.clip(6 / len(shown) ** 0.6, 0.06, 1))

    vertices = np.dstack([shown.times, shown.values])
    lines = LineCollection(
        list(vertices),
        colors=list(line_colors),
        alpha=opacity,
        linewidths=1.2,
        rasterized=len(shown) > MAX_VECTOR_LINES,
    )
    ax.add_collection(lines)
    if shown.n_points.min() < MIN_POINTS_UNMARKED:
        point_colors = line_colors.repeat(shown.n_points)
        ax.scatter(shown.times[shown.mask], shown.values[shown.mask], s=7, c=point_colors, alpha=opacity, linewidths=0)
    ax.autoscale()
    value_label = "Value" if len(shown) == len(data) else f"Value ({len(shown):,} of {len(data):,} curves)"
    ax.set(xlabel="Time", ylabel=value_label)
    if grouping is not None:
        legend(ax, list(grouping.categories), shades[:-1])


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
    # A node is named by its way from the root, so the length of its name is its depth.
    leaves = sorted(model.leaf_labels_)
    max_depth = max(len(leaf) for leaf in leaves)
    shades = palette(model.n_clusters_)
    ax = panel(ax, width=max(5.5, 1.5 + 0.6 * len(leaves)), height=max(2.5, 0.8 * max_depth + 1))

    # The leaves stand side by side. From the deepest up, each other node stands midway above its children.
    x_positions = {leaf: float(position) for position, leaf in enumerate(leaves)}
    for node in sorted(model.node_sizes_, key=len, reverse=True):
        depth = len(node)
        if node in model.leaf_labels_:
            shade = shades[model.leaf_labels_[node]]
        else:
            shade = "white"
            left, right = (x_positions[child] for child in children(node))
            x_positions[node] = (left + right) / 2
            ax.plot([left, x_positions[node], right], [depth + 1, depth, depth + 1], color=INK, linewidth=1)
        box = {"boxstyle": "round,pad=0.4", "facecolor": shade, "edgecolor": INK}
        size_text = f"{model.node_sizes_[node]:,}"
        ax.text(x_positions[node], depth, size_text, ha="center", va="center", bbox=box, color=ink_on(shade))
    ax.set(xlim=(-0.6, len(leaves) - 0.4), ylim=(max_depth + 0.4, -0.4))
    ax.set_axis_off()
    legend(ax, cluster_names(model.n_clusters_), shades)
    return ax
