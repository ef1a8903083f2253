"""Pictures of Ward's tree and of Markov mixtures."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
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
from cfda_jax.plot.arguments import chosen_codes
from cfda_jax.plot.cohort import histogram
from cfda_jax.plot.figures import panel, panels
from cfda_jax.plot.graph import MAX_UNCROWDED_STATES, crowded_panel_size, transition_graph
from cfda_jax.plot.labels import cluster_names, legend, literal, separate_thousands, set_title
from cfda_jax.plot.style import INK, LIGHT_GREY, PALETTE, Colors, palette
from cfda_jax.plot.time_axis import with_unit

MAX_BIC_TICKS = 20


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
    linkage = model.linkage_
    n_clusters = model.n_clusters_
    shades = palette(n_clusters)
    # SciPy numbers the leaves first, and then a node for each merge. A node that spans clusters has no colour.
    node_weights = list(model.leaves_.weights)
    node_clusters = list(model.leaves_.labels)
    for left, right in linkage[:, :2].astype(int):
        node_weights.append(node_weights[left] + node_weights[right])
        node_clusters.append(node_clusters[left] if node_clusters[left] == node_clusters[right] else None)

    ax = panel(ax)
    hierarchy.dendrogram(
        linkage,
        p=max(2, n_leaves, n_clusters),
        truncate_mode="lastp",
        leaf_label_func=lambda node: f"{node_weights[node]:,.0f}",
        link_color_func=lambda node: INK if node_clusters[node] is None else shades[node_clusters[node]],
        leaf_rotation=90,
        leaf_font_size=9,
        ax=ax,
    )
    if 1 < n_clusters <= len(linkage):
        # The cut lies halfway between the lowest merge that it undoes and the highest that it keeps.
        heights_from_top = linkage[::-1, 2]
        ax.axhline(heights_from_top[n_clusters - 2 : n_clusters].mean(), color=INK, linestyle=":")
    ax.set(xlabel="Individuals in the branch", ylabel="Height")
    legend(ax, cluster_names(n_clusters), shades)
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
    table = model.selection_
    ax = panel(ax, height=3.4)
    (bic_line,) = ax.plot(table["bic"], "o-", color=PALETTE[0])
    (icl_line,) = ax.plot(table["icl"], "s--", color=PALETTE[1], markersize=4)
    ax.plot(model.n_clusters_, table["bic"][model.n_clusters_], "o", markersize=14, fillstyle="none", color=INK)
    tick_stride = 1 + len(table) // MAX_BIC_TICKS
    ax.set(xlabel="Clusters", ylabel="Criterion (lower is better)", xticks=table.index[::tick_stride])
    ax.margins(y=0.1)
    separate_thousands(ax.yaxis)
    legend(ax, ["BIC", "ICL"], [bic_line, icl_line])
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
    if len(model.states_) <= MAX_UNCROWDED_STATES:
        width, height = 4.5, 4.2
    else:
        width, height = crowded_panel_size()
    axes = panels(model.n_clusters_, n_columns=2, width=width, height=height)
    for cluster, ax in enumerate(axes):
        transition_graph(model, cluster, least, colors=colors, ax=ax)
        set_title(ax, f"Cluster {cluster} ({model.weights_[cluster]:.1%})", fontsize=11, y=1)
    return axes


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
    cluster_weights = model.predict_proba(Trajectories(records)) * records.weights[:, None]
    stays = ListedStays.of(records)
    is_left = np.bincount(stays.codes[stays.ended], minlength=len(model.states_)) > 0
    codes = [code for code in chosen_codes(model.states_, states) if model.rates_[0, code] > 0 and is_left[code]]
    if not codes:
        raise DataError("No sojourn in these states ends.", "Choose states that paths leave.")

    axes = panels(len(codes), n_columns=3, width=2.7, height=2.2, legend_width=1.0)
    shades = palette(model.n_clusters_)
    law = FittedLaw(model.sojourn_, model.parameters_)
    for ax, code in zip(axes, codes, strict=True):
        in_state = stays.take(stays.codes == code)
        ended = in_state.take(in_state.ended)
        edges = histogram(ax, ended.lengths, records.weights[ended.owners], LIGHT_GREY, log=log)
        lengths = np.where(in_state.lengths > 0, in_state.lengths, model.diagnostics_.instant_length)
        expected = _expected_exits(law, code, lengths, cluster_weights[in_state.owners], edges)
        _draw_expected_exits(ax, edges, expected, shades)
        set_title(ax, literal(model.states_[code]), fontsize=10, y=1)
        ax.tick_params(labelsize=9)

    fitted_mark = Line2D([], [], color="black", linestyle="--")
    cluster_marks = [Line2D([], [], color=shade) for shade in shades]
    figure = axes[0].figure
    legend(figure, ["Observed", "Fitted", *cluster_names(len(shades))], [LIGHT_GREY, fitted_mark, *cluster_marks])
    figure.supxlabel(with_unit("Length of the sojourn", records.scale), fontsize=10)
    figure.supylabel("Sojourns", fontsize=10)
    return axes


def _expected_exits(
    law: FittedLaw,
    code: int,
    lengths: Float[np.ndarray, " stay"],
    cluster_weights: Float[np.ndarray, "stay cluster"],
    edges: Float[np.ndarray, " edge"],
) -> Float[np.ndarray, "cluster bin"]:
    """Give, for each cluster and bin of length, the hazard that the stays accumulate while they are in that bin."""
    hazards_at_ends = law.cumulative_hazards(code, lengths)
    hazards_at_edges = law.cumulative_hazards(code, edges.clip(0))
    exits_up_to_edges = []
    for hazards_at_edge in hazards_at_edges.T:
        accumulated = np.minimum(hazards_at_ends, hazards_at_edge[:, None])
        exits_up_to_edges.append((cluster_weights.T * accumulated).sum(axis=1))
    return np.diff(exits_up_to_edges, axis=0).T


def _draw_expected_exits(
    ax: Axes, edges: np.ndarray, expected: Float[np.ndarray, "cluster bin"], shades: list[str]
) -> None:
    """Draw a line for each cluster through the middles of the bins, and a dashed one for their sum."""
    lefts, rights = edges[:-1], edges[1:]
    middles = np.sqrt(lefts * rights) if ax.get_xscale() == "log" else (lefts + rights) / 2
    for cluster_exits, shade in zip(expected, shades, strict=True):
        ax.plot(middles, cluster_exits, color=shade, linewidth=1.2)
    ax.plot(middles, expected.sum(axis=0), color="black", linewidth=1, linestyle="--")
