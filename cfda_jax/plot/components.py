"""Pictures of eigenvalues, scores and importance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, to_rgb
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.errors import DataError, check_count
from cfda_jax.estimator.component_model import ComponentModel
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.style import (
    PALETTE,
    Colors,
    as_groups,
    ink_on,
    legend,
    legend_height,
    literal,
    palette,
    panel,
    state_colors,
)

MAX_POINTS = 5000
BINS = 120


def component_name(model: ComponentModel | None, component: int) -> str:
    return f"PC{component + 1}" + ("" if model is None else f" ({model.explained_variance_ratio_[component]:.1%})")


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
    values, ax = (
        (model.explained_variance_ratio_ if normalize else model.eigenvalues_)[:n_components],
        panel(ax, height=3.4),
    )
    ax.bar(np.arange(len(values)) + 1, np.cumsum(values) if cumulative else values, color=PALETTE[0])
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="Component", xlim=(0.4, len(values) + 0.6))
    ax.set_ylabel(("Explained variance" if normalize else "Eigenvalue") + (", cumulative" if cumulative else ""))
    if normalize:
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def _density(ax: Axes, points: np.ndarray, codes: np.ndarray | None, shades: list[str]) -> None:
    edges = [np.histogram_bin_edges(column, BINS) for column in points.T]
    extent = (*edges[0][[0, -1]], *edges[1][[0, -1]])
    cells = sum(
        np.searchsorted(edge[1:-1], column) * step
        for edge, column, step in zip(edges, points.T, (1, BINS), strict=True)
    )
    counts = np.bincount(cells, minlength=BINS**2).reshape(BINS, BINS)
    placing: dict[str, Any] = {"extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}
    if codes is None:
        ax.figure.colorbar(
            ax.imshow(np.ma.masked_equal(counts, 0), norm=LogNorm(), **placing), ax=ax, label="Individuals"
        )
        return
    colors = np.array([to_rgb(shade) for shade in shades])[codes]
    mean = np.stack(
        [np.bincount(cells, own, BINS**2).reshape(BINS, BINS) / counts.clip(1) for own in colors.T], axis=-1
    )
    opacity = np.where(counts > 0, 0.35 + 0.65 * np.log1p(counts) / np.log1p(counts.max()), 0)
    ax.imshow(np.dstack([mean, opacity]).clip(0, 1), **placing)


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
    fitted = model if isinstance(model, ComponentModel) else None
    if fitted is not None and paths is None:
        raise DataError("A model keeps no scores.", "Give the paths too: cf.plot.scores(model, paths).")
    table = model if fitted is None else paths if isinstance(paths, np.ndarray) else fitted.transform(paths)
    ids = getattr(paths, "ids", table.index if isinstance(table, pd.DataFrame) else range(len(table)))
    for component in components:
        check_count("A component (which counts from 0)", component, 0, np.shape(table)[1] - 1)
    points, ax = np.asarray(table, float)[:, list(components)], panel(ax, 6.4, 4.8)
    grouping = None if groups is None else as_groups(groups, ids)
    shades = [*palette(1 if grouping is None else len(grouping.categories)), "#CCCCCC"]
    codes = None if grouping is None else grouping.codes
    if len(points) > MAX_POINTS:
        _density(ax, points, codes, shades)
    else:
        color = shades[0] if codes is None else np.array(shades)[codes]
        ax.scatter(points[:, 0], points[:, 1], s=22 if len(points) < 400 else 9, c=color, alpha=0.7, linewidths=0)
    if labels:
        distances = (points**2 / points.var(axis=0).clip(1e-300)).sum(axis=1)
        # Only the outermost have room for a name.
        for row in np.argsort(-distances)[:100]:
            ax.annotate(literal(ids[row]), points[row], (3, 2), textcoords="offset points", fontsize=7)
        add_fallback_fonts(ax.texts)
    if grouping is not None:
        legend(ax, list(grouping.categories), shades[:-1])
    ax.set(xlabel=component_name(fitted, components[0]), ylabel=component_name(fitted, components[1]))
    return ax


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
    shares, shades = model.importance_.to_numpy()[:n_components], state_colors(model.states_, colors)
    ax, names = (
        panel(ax, height=legend_height(model.states_, 3.2)),
        [component_name(model, row) for row in range(len(shares))],
    )
    for own, left, shade in zip(shares.T, (shares.cumsum(axis=1) - shares).T, shades, strict=True):
        texts = [f"{share:.0%}" if share >= 0.07 else "" for share in own]
        ax.bar_label(
            ax.barh(names, own, left=left, color=shade), texts, label_type="center", fontsize=8, color=ink_on(shade)
        )
    ax.set(xlabel="Importance", xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5))
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    legend(ax, model.states_, shades)
    return ax
