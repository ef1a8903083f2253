"""Pictures of eigenvalues, scores and importance."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.errors import DataError, check_count
from cfda_jax.estimator.component_model import ComponentModel
from cfda_jax.plot.arguments import as_groups
from cfda_jax.plot.figures import panel
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.labels import height_for_legend, legend, literal
from cfda_jax.plot.style import PALETTE, Colors, group_colors, ink_on, state_colors

# More scores than this are drawn as a density, with so many bins along each axis.
MAX_POINTS = 5000
N_BINS = 120
MAX_NAMED_POINTS = 100
# A smaller share of a bar has no room for its number.
MIN_LABELLED_SHARE = 0.07

Points = Float[np.ndarray, "individual 2"]


def component_name(model: ComponentModel | None, component: int) -> str:
    """Name a component as in "PC1 (35.2%)". Without a model, its share of the variance is left out."""
    name = f"PC{component + 1}"
    return name if model is None else f"{name} ({model.explained_variance_ratio_[component]:.1%})"


def eigenvalues(
    model: ComponentModel,
    cumulative: bool = False,
    normalize: bool = False,
    n_components: int = 30,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the first eigenvalues as bars.

    Parameters
    ----------
    model : estimator
        The fitted model.
    cumulative : bool
        Whether to add them up.
    normalize : bool
        Whether to show them as shares of the variance.
    n_components : int
        The most bars to show.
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
    >>> axes = cf.plot.eigenvalues(model)
    """
    check_is_fitted(model)
    variances = model.explained_variance_ratio_ if normalize else model.eigenvalues_
    heights = variances[:n_components]
    label = "Explained variance" if normalize else "Eigenvalue"
    if cumulative:
        heights = np.cumsum(heights)
        label += ", cumulative"

    ax = panel(ax, height=3.4)
    ax.bar(np.arange(len(heights)) + 1, heights, color=PALETTE[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Component", xlim=(0.4, len(heights) + 0.6), ylabel=label)
    if normalize:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def scores(
    model: Any,
    paths: Cohort | None = None,
    components: tuple[int, int] = (0, 1),
    groups: ArrayLike | None = None,
    labels: bool = False,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the individuals on two components, as points or, in a large cohort, as a density.

    Parameters
    ----------
    model : estimator, array or DataFrame
        A fitted model, or the scores themselves.
    paths : Trajectories or None
        The individuals to score, if a model is given.
    components : (int, int)
        The two components, counted from 0.
    groups : array-like, Series or None
        The group of each individual. A Series is matched by id. Those without one are grey.
    labels : bool
        Whether to name the outermost points by id.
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
    >>> axes = cf.plot.scores(model, paths)
    """
    estimator = model if isinstance(model, ComponentModel) else None
    table = model if estimator is None else _scores_by(estimator, paths)
    row_labels = table.index if isinstance(table, pd.DataFrame) else range(len(table))
    ids = getattr(paths, "ids", row_labels)
    for component in components:
        check_count("A component (which counts from 0)", component, 0, np.shape(table)[1] - 1)
    points = np.asarray(table, float)[:, list(components)]

    ax = panel(ax, width=6.4, height=4.8)
    grouping = None if groups is None else as_groups(groups, ids)
    shades = group_colors(grouping)
    if len(points) > MAX_POINTS:
        _draw_density(ax, points, grouping, shades)
    else:
        point_colors = shades[0] if grouping is None else np.array(shades)[grouping.codes]
        area = 22 if len(points) < 400 else 9
        ax.scatter(points[:, 0], points[:, 1], s=area, c=point_colors, alpha=0.7, linewidths=0)
    if labels:
        _name_outermost(ax, points, ids)
    if grouping is not None:
        legend(ax, list(grouping.categories), shades[:-1])
    ax.set(xlabel=component_name(estimator, components[0]), ylabel=component_name(estimator, components[1]))
    return ax


def _scores_by(model: ComponentModel, paths: Any) -> Any:
    """Score the paths with the model. An array in their place holds the scores already."""
    if paths is None:
        raise DataError("A model keeps no scores.", "Give the paths too: cf.plot.scores(model, paths).")
    return paths if isinstance(paths, np.ndarray) else model.transform(paths)


def _draw_density(ax: Axes, points: Points, grouping: pd.Categorical | None, shades: list[str]) -> None:
    """Draw the number of points in each cell of a grid: as a colour, or as the opacity of their groups' mean colour."""
    xs, ys = points.T
    x_edges = np.histogram_bin_edges(xs, N_BINS)
    y_edges = np.histogram_bin_edges(ys, N_BINS)
    cells = np.searchsorted(y_edges[1:-1], ys) * N_BINS + np.searchsorted(x_edges[1:-1], xs)

    def sum_by_cell(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(cells, weights, N_BINS**2).reshape(N_BINS, N_BINS)

    counts = sum_by_cell(weights=None)
    extent = (x_edges[0], x_edges[-1], y_edges[0], y_edges[-1])
    placement: dict[str, Any] = {"extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    if grouping is None:
        image = ax.imshow(np.ma.masked_equal(counts, 0), norm=LogNorm(), **placement)
        ax.figure.colorbar(image, ax=ax, label="Individuals")
        return
    point_rgb = np.array([to_rgb(shade) for shade in shades])[grouping.codes]
    mean_channels = [sum_by_cell(channel) / counts.clip(1) for channel in point_rgb.T]
    opacity = np.where(counts > 0, 0.35 + 0.65 * np.log1p(counts) / np.log1p(counts.max()), 0)
    ax.imshow(np.dstack([*mean_channels, opacity]).clip(0, 1), **placement)


def _name_outermost(ax: Axes, points: Points, ids: Any) -> None:
    """Write the ids of the points that lie furthest from 0, since only these have room for a name."""
    squared_distances = (points**2 / points.var(axis=0).clip(1e-300)).sum(axis=1)
    for row in np.argsort(-squared_distances)[:MAX_NAMED_POINTS]:
        ax.annotate(literal(ids[row]), points[row], xytext=(3, 2), textcoords="offset points", fontsize=7)
    add_fallback_fonts(ax.texts)


def importance(
    model: CategoricalMFPCA, n_components: int = 5, *, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw each state's share in an MFPCA's first components, as stacked bars.

    Parameters
    ----------
    model : estimator
        The fitted model.
    n_components : int
        The most components to show.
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
    >>> model = cf.CategoricalMFPCA(n_components=2).fit(paths)
    >>> axes = cf.plot.importance(model)
    """
    shares = model.importance_.to_numpy()[:n_components]
    left_ends = shares.cumsum(axis=1) - shares
    names = [component_name(model, component) for component in range(len(shares))]
    shades = state_colors(model.states_, colors)

    ax = panel(ax, height=height_for_legend(model.states_, least=3.2))
    for code, shade in enumerate(shades):
        bars = ax.barh(names, shares[:, code], left=left_ends[:, code], color=shade)
        texts = [f"{share:.0%}" if share >= MIN_LABELLED_SHARE else "" for share in shares[:, code]]
        ax.bar_label(bars, texts, label_type="center", fontsize=8, color=ink_on(shade))
    ax.set(xlabel="Importance", xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    legend(ax, model.states_, shades)
    return ax
