"""Pictures of Ward's tree and of Markov mixtures."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.cluster import hierarchy
from sklearn.utils.validation import check_is_fitted

from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.data.aliases import Label
from cfda_jax.data.implied import as_modelled
from cfda_jax.errors import DataError
from cfda_jax.markov.mixture.misfit import ListedStays
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw
from cfda_jax.plot.cohort import histogram
from cfda_jax.plot.graph import transition_graph
from cfda_jax.plot.style import (
    INK,
    PALETTE,
    Colors,
    chosen_states,
    legend,
    literal,
    palette,
    panel,
    panels,
    set_title,
    thousands,
)
from cfda_jax.plot.time_axis import with_unit


def dendrogram(model: Ward, n_leaves: int = 30, *, ax: Axes | None = None) -> Axes:
    """Draw the top of Ward's tree, coloured by cluster, with the weight of each branch below it.

    Parameters
    ----------
    model : estimator
        The fitted model.
    n_leaves : int
        The number of branches to show.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> ax = cf.plot.dendrogram(cf.Ward(2).fit([[0.0], [0.1], [5.0]]))
    """
    check_is_fitted(model)
    ax, linkage, shades = panel(ax), model.linkage_, palette(model.n_clusters_)
    weights, labels = list(model.leaves_.weights), list(model.leaves_.labels)
    for left, right in linkage[:, :2].astype(int):
        weights.append(weights[left] + weights[right])
        labels.append(labels[left] if labels[left] == labels[right] else -1)
    hierarchy.dendrogram(
        linkage,
        p=max(2, n_leaves, model.n_clusters_),
        truncate_mode="lastp",
        leaf_label_func=lambda node: f"{weights[node]:,.0f}",
        link_color_func=lambda node: [*shades, INK][labels[node]],
        leaf_rotation=90,
        leaf_font_size=9,
        ax=ax,
    )
    if 1 < model.n_clusters_ <= len(linkage):
        ax.axhline(linkage[::-1, 2][model.n_clusters_ - 2 : model.n_clusters_].mean(), color=INK, linestyle=":")
    ax.set(xlabel="Individuals in the branch", ylabel="Height")
    legend(ax, [f"Cluster {number}" for number in range(model.n_clusters_)], shades)
    return ax


def bic(model: MarkovMixture, *, ax: Axes | None = None) -> Axes:
    """Draw a mixture's BIC and ICL by number of clusters, with the chosen one ringed.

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
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> model = cf.MarkovMixture(1).fit(paths)
    >>> axes = cf.plot.bic(model)
    """
    check_is_fitted(model)
    ax, table = panel(ax, height=3.4), model.selection_
    lines = ax.plot(table["bic"], "o-", color=PALETTE[0]) + ax.plot(table["icl"], "s--", color=PALETTE[1], markersize=4)
    ax.plot(model.n_clusters_, table["bic"][model.n_clusters_], "o", markersize=14, fillstyle="none", color=INK)
    ax.set(xlabel="Clusters", ylabel="Criterion (lower is better)", xticks=table.index[:: 1 + len(table) // 20])
    ax.margins(y=0.1)
    thousands(ax.yaxis)
    legend(ax, ["BIC", "ICL"], lines)
    return ax


def cluster_graphs(model: MarkovMixture, least: float = 0.02, *, colors: Colors = None) -> np.ndarray:
    """Draw the `transition_graph` of each cluster of a mixture.

    Parameters
    ----------
    model : estimator
        The fitted model.
    least : float
        Jumps that are less likely than this get no arrow.
    colors : mapping, list or None
        A colour for each state.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> model = cf.MarkovMixture(1).fit(paths)
    >>> axes = cf.plot.cluster_graphs(model)
    """
    check_is_fitted(model)
    side = 4.2 if len(model.states_) <= 10 else 8
    axes = panels(model.n_clusters_, 2, side + 0.3, side)
    for cluster, ax in enumerate(axes):
        transition_graph(model, cluster, least, colors=colors, ax=ax)
        ax.set_title(f"Cluster {cluster} ({model.weights_[cluster]:.1%})", fontsize=11)
    return axes


def _expected_exits(
    law: FittedLaw, code: int, lengths: np.ndarray, posterior: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """Give, for each cluster and bin of length, the hazard that the stays accumulate while they are in that bin."""
    reached = law.cumulative_hazards(code, lengths)
    limits = law.cumulative_hazards(code, edges.clip(0))
    return np.diff([(posterior.T * np.minimum(reached, limit[:, None])).sum(axis=1) for limit in limits.T], axis=0).T


def sojourns(
    model: MarkovMixture, paths: Cohort, states: Label | Sequence[Label] = None, log: bool | None = None
) -> np.ndarray:
    """Draw, for each state, a histogram of the sojourns that ended, under what a mixture expects.

    The curves are the exits that the model expects while the stays were observed, so they allow for censoring.

    Parameters
    ----------
    model : estimator
        The fitted model.
    paths : Trajectories or events table
        The cohort.
    states : label, list of labels or None
        The states to show.
    log : bool or None
        Whether the axis is logarithmic. By default it is if the values span several magnitudes.

    Returns
    -------
    ndarray of Axes
        The panels.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> model = cf.MarkovMixture(1).fit(paths)
    >>> axes = cf.plot.sojourns(model, paths)
    """
    if model.observation_ == "visits":
        raise DataError("Visits do not show how long a stay lasted.", "Use cf.plot.cluster_graphs for its mean.")
    records = as_modelled(records_of(paths)).in_states(model.states_)
    posterior = model.predict_proba(Trajectories(records)) * records.weights[:, None]
    stays = ListedStays.of(records)
    is_left = np.bincount(stays.codes[stays.ended], minlength=len(model.states_)) > 0
    shown = [code for code in chosen_states(model.states_, states) if model.rates_[0, code] > 0 and is_left[code]]
    if not shown:
        raise DataError("No sojourn in these states ends.", "Choose states that paths leave.")
    axes, shades = panels(len(shown), 3, 2.7, 2.2, 1.0), palette(model.n_clusters_)
    law = FittedLaw(model.sojourn_, model.parameters_)
    for ax, code in zip(axes, shown, strict=True):
        in_state = stays.take(stays.codes == code)
        ended = in_state.take(in_state.ended)
        edges = histogram(ax, ended.lengths, records.weights[ended.owners], "#CCCCCC", log)
        lengths = np.where(in_state.lengths > 0, in_state.lengths, model.diagnostics_.instant_length)
        expected = _expected_exits(law, code, lengths, posterior[in_state.owners], edges)
        middles = np.sqrt(edges[1:] * edges[:-1]) if ax.get_xscale() == "log" else (edges[1:] + edges[:-1]) / 2
        for own, shade in zip(expected, shades, strict=True):
            ax.plot(middles, own, color=shade, linewidth=1.2)
        ax.plot(middles, expected.sum(axis=0), color="black", linewidth=1, linestyle="--")
        set_title(ax, literal(model.states_[code]), fontsize=10)
        ax.tick_params(labelsize=9)
    marks = [
        "#CCCCCC",
        Line2D([], [], color="black", linestyle="--"),
        *(Line2D([], [], color=shade) for shade in shades),
    ]
    figure = axes[0].figure
    legend(figure, ["Observed", "Fitted", *(f"Cluster {number}" for number in range(len(shades)))], marks)
    figure.supxlabel(with_unit("Length of the sojourn", records.scale), fontsize=10)
    figure.supylabel("Sojourns", fontsize=10)
    return axes
