"""A chain as states on a circle, joined by arrows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.data.aliases import Label
from cfda_jax.errors import check_count
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.style import INK, Colors, literal, panel, state_colors

BEND = 0.16
MAX_LABELLED = 30
FEW_EXITS = 0.1


def _amount(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e7 else f"{value:.3g}"


def _draw(
    ax: Axes, states: Sequence[Label], matrix: np.ndarray, stays: list[str], shades: list[str], least: float
) -> None:
    count = len(states)
    angles = np.pi / 2 - 2 * np.pi * np.arange(count) / count + (count == 2) * np.pi / 2
    places, size = np.column_stack([np.cos(angles), np.sin(angles)]), 20 if count <= 10 else 12
    edges = np.argwhere(matrix >= max(least, 1e-300))
    # Where arrows are many, only the likeliest carry a number.
    cutoff = np.sort(matrix.ravel())[::-1][min(MAX_LABELLED, matrix.size - 1)]
    taken = list(places)
    for origin, target in edges:
        share, start, end = matrix[origin, target], places[origin], places[target]
        style: dict[str, Any] = {
            "arrowstyle": "-|>",
            "connectionstyle": f"arc3,rad={BEND}",
            "mutation_scale": 11,
            "color": shades[origin],
        }
        ax.add_patch(
            FancyArrowPatch(start, end, shrinkA=size / 2, shrinkB=size / 2 + 2, linewidth=0.5 + 3 * share, **style)
        )
        if share > cutoff:
            control = (start + end) / 2 + BEND * np.array([end[1] - start[1], start[0] - end[0]])
            along = np.array([0.45, 0.35, 0.55, 0.27, 0.65, 0.2])[:, None]
            spots = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
            room = np.linalg.norm((spots[:, None] - np.array(taken)) * (1, 1.6), axis=-1).min(axis=1)
            taken.append(spots[np.argmax(room.clip(max=0.26))])
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.9}
            number = ax.annotate(f"{share:.2f}", taken[-1], fontsize=9, ha="center", va="center", bbox=box, color=INK)
            number.set_in_layout(False)  # it lies within the circle, and measuring it is slow
    ax.scatter(places[:, 0], places[:, 1], s=size**2, c=shades, zorder=3)
    for state, place, stay in zip(states, places, stays, strict=True):
        sideways = "center" if abs(place[0]) < 0.05 else "left" if place[0] > 0 else "right"
        upright = "center" if abs(place[1]) < 0.9 else "bottom" if place[1] > 0 else "top"
        text = f"{literal(state, 18)}\n({stay})" if count <= 10 else f"{literal(state, 24)} ({stay})"
        turn: dict[str, Any] = {"ha": sideways, "va": upright}
        if count > 10:
            side = 1 if place[0] > -1e-9 else -1
            turn = {
                "rotation": np.degrees(np.arctan2(*(side * place)[::-1])),
                "rotation_mode": "anchor",
                "va": "center",
            }
            turn["ha"] = "left" if side > 0 else "right"
        ax.annotate(
            text,
            place,
            place * (size / 2 + 4) / (np.abs(place).max() if count <= 10 else 1),
            textcoords="offset points",
            fontsize=9.5,
            **turn,
        )
    add_fallback_fonts(ax.texts)
    reach = 1.45 if count <= 10 else 1.45 + 0.035 * min(24, max(len(str(state)) for state in states))
    ax.set(xlim=(-reach - 0.15, reach + 0.15), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()


def transition_graph(
    model: MarkovChain | MarkovMixture | Cohort,
    cluster: int = 0,
    least: float = 0.02,
    *,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the states with their mean sojourns in brackets, and an arrow for each jump.

    Parameters
    ----------
    model : MarkovChain, MarkovMixture or Trajectories
        A fitted model, or paths to which `MarkovChain()` is fitted. A chain is drawn for its `profile_`.
    cluster : int
        The mixture's cluster, counted from 0.
    least : float
        Jumps that are less likely than this get no arrow.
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
    >>> axes = cf.plot.transition_graph(paths)
    """
    if isinstance(model, MarkovMixture):
        check_count("cluster (which counts from 0)", cluster, 0, model.n_clusters_ - 1)
        matrix, means = model.transition_matrices_[cluster], model.mean_sojourns_[cluster]
        # Out of a state that its members never leave, a cluster has only borrowed the pooled chain's jumps.
        exits = model.diagnostics_.exits
        unseen = np.isfinite(means) & (exits is not None and exits[cluster] < FEW_EXITS)
        matrix, word = matrix * ~unseen[:, None], "no exits"
    else:
        check_count("cluster (of which one chain has only 0)", cluster, 0, 0)
        model = model if isinstance(model, MarkovChain) else MarkovChain().fit(model)
        generator = model.generator(model.periods_[0].time).to_numpy()
        rates = -np.diag(generator)
        matrix = ratio(generator.clip(0), rates[:, None])
        means = np.where(matrix.any(axis=1), ratio(1, rates), np.inf)
        unseen, word = ~(matrix.any(axis=0) | matrix.any(axis=1) | (model.initial_.to_numpy() > 0)), "not entered"
    stays = [
        word if lacking else _amount(mean) if np.isfinite(mean) else "absorbing"
        for mean, lacking in zip(means, unseen, strict=True)
    ]
    side = 5.0 if len(matrix) <= 10 else 8.5
    ax = panel(ax, side + 0.6, side)
    _draw(ax, model.states_, matrix, stays, state_colors(model.states_, colors), least)
    return ax
