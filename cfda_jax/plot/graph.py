"""A chain as states on a circle of radius 1, joined by arrows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort
from cfda_jax.data.aliases import Label
from cfda_jax.errors import check_count
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.plot.figures import REPORT_WIDTH, panel
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.labels import POINTS_PER_INCH, literal, shortened
from cfda_jax.plot.style import INK, Colors, is_for_report, state_colors

# With more states than this, the circle is crowded: the dots are smaller, and the names point outwards.
MAX_UNCROWDED_STATES = 10
CROWDED_NAME_WIDTH = 24
# A report has less room for a crowded circle. Its names are narrower, and with very many states they take one line.
REPORT_NAME_WIDTH = 14
REPORT_ONE_LINE_WIDTH = 17
MAX_STATES_WITH_TWO_LINES = 20
# Names stand so many points from their dots, and a letter is about this share of the font's size wide.
NAME_GAP = 4
LETTER_WIDTH = 0.62
# An arrow is a quadratic Bézier curve, whose control point lies this share of its length to one side.
BEND = 0.16
# Only so many of the likeliest arrows carry their probability.
MAX_NUMBERED_ARROWS = 30
# That number stands at the first of these shares of the arrow's way which has enough room, or else where it has most.
NUMBER_POSITIONS = (0.45, 0.35, 0.55, 0.27, 0.65, 0.2)
ENOUGH_ROOM = 0.26
# A number is wider than it is tall, so a vertical distance counts for more.
ROOM_WEIGHTS = (1, 1.6)
# A cluster with fewer expected exits from a state than this never leaves it.
MIN_EXITS = 0.1


class _Sizes(NamedTuple):
    """The sizes of a state's dot, of its name, and of the number on an arrow, in points."""

    dot: float
    name: float
    number: float


UNCROWDED = _Sizes(dot=20, name=9.5, number=9)
CROWDED = _Sizes(dot=12, name=9.5, number=9)
CROWDED_IN_REPORT = _Sizes(dot=10, name=8, number=7)


class _Graph(NamedTuple):
    """What the picture shows of a chain."""

    states: Sequence[Label]
    jump_probabilities: Float[np.ndarray, "state state"]
    sojourn_texts: list[str]
    """What stands in brackets after each state's name."""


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
        graph = _cluster_graph(model, cluster)
    else:
        check_count("cluster (of which one chain has only 0)", cluster, 0, 0)
        graph = _chain_graph(model if isinstance(model, MarkovChain) else MarkovChain().fit(model))

    is_crowded = len(graph.states) > MAX_UNCROWDED_STATES
    if not is_crowded:
        sizes = UNCROWDED
        ax = panel(ax, width=5.6, height=5.0)
    else:
        sizes = CROWDED_IN_REPORT if is_for_report() else CROWDED
        ax = panel(ax, *crowded_panel_size())
    shades = state_colors(graph.states, colors)
    positions = _circle_positions(len(graph.states))
    _draw_arrows(ax, graph.jump_probabilities, positions, shades, least, sizes)
    ax.scatter(positions[:, 0], positions[:, 1], s=sizes.dot**2, c=shades, zorder=3)

    names = _names(graph, sizes)
    _write_names(ax, names, positions, sizes)
    half_width, half_height = _limits(graph.states, names, sizes)
    ax.set(xlim=(-half_width, half_width), ylim=(-half_height, half_height), aspect="equal")
    ax.set_axis_off()
    return ax


def crowded_panel_size() -> tuple[float, float]:
    """Give the width and the height in inches that a crowded graph needs, with a title."""
    return (REPORT_WIDTH, REPORT_WIDTH + 0.2) if is_for_report() else (9.1, 8.5)


def _cluster_graph(model: MarkovMixture, cluster: int) -> _Graph:
    mean_sojourns = model.mean_sojourns_[cluster]
    # Out of a state that its members never leave, a cluster has only borrowed the pooled chain's jumps.
    exits = model.diagnostics_.exits
    is_borrowed = np.zeros(len(mean_sojourns), bool)
    if exits is not None:
        is_borrowed = np.isfinite(mean_sojourns) & (exits[cluster] < MIN_EXITS)
    probabilities = np.where(is_borrowed[:, None], 0, model.transition_matrices_[cluster])
    texts = [
        "no exits" if borrowed else _sojourn_text(mean)
        for mean, borrowed in zip(mean_sojourns, is_borrowed, strict=True)
    ]
    return _Graph(model.states_, probabilities, texts)


def _chain_graph(model: MarkovChain) -> _Graph:
    generator = model.generator(model.periods_[0].time).to_numpy()
    exit_rates = -np.diag(generator)
    probabilities = ratio(generator.clip(0), exit_rates[:, None])
    is_left = probabilities.any(axis=1)
    mean_sojourns = np.where(is_left, ratio(1, exit_rates), np.inf)
    is_visited = is_left | probabilities.any(axis=0) | (model.initial_.to_numpy() > 0)
    texts = [
        _sojourn_text(mean) if visited else "not entered"
        for mean, visited in zip(mean_sojourns, is_visited, strict=True)
    ]
    return _Graph(model.states_, probabilities, texts)


def _sojourn_text(mean: float) -> str:
    if not np.isfinite(mean):
        return "absorbing"
    return f"{mean:,.0f}" if 100 <= mean < 1e7 else f"{mean:.3g}"


def _circle_positions(n_states: int) -> Float[np.ndarray, "state 2"]:
    """Place the states clockwise from the top. Two states stand side by side."""
    angles = np.pi / 2 - 2 * np.pi * np.arange(n_states) / n_states
    if n_states == 2:
        angles += np.pi / 2
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _draw_arrows(
    ax: Axes, probabilities: np.ndarray, positions: np.ndarray, shades: list[str], least: float, sizes: _Sizes
) -> None:
    """Draw an arrow for each jump with a probability of at least `least`, and write that on the likeliest."""
    descending = np.sort(probabilities.ravel())[::-1]
    largest_without_number = descending[min(MAX_NUMBERED_ARROWS, probabilities.size - 1)]
    occupied = list(positions)
    for source, target in np.argwhere((probabilities >= least) & (probabilities > 0)):
        probability = probabilities[source, target]
        arrow = FancyArrowPatch(
            positions[source],
            positions[target],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={BEND}",
            mutation_scale=11,
            shrinkA=sizes.dot / 2,
            shrinkB=sizes.dot / 2 + 2,
            linewidth=0.5 + 3 * probability,
            color=shades[source],
        )
        ax.add_artist(arrow)  # add_patch would trace it to find limits, which are set anyway
        if probability > largest_without_number:
            spot = _free_spot_on_arrow(positions[source], positions[target], np.array(occupied))
            occupied.append(spot)
            box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6, "alpha": 0.9}
            style = {"fontsize": sizes.number, "ha": "center", "va": "center", "bbox": box, "color": INK}
            number = ax.text(spot[0], spot[1], f"{probability:.2f}", style)
            number.set_in_layout(False)  # it lies within the circle, and measuring it is slow


def _free_spot_on_arrow(start: np.ndarray, end: np.ndarray, occupied: Float[np.ndarray, "spot 2"]) -> Any:
    """Choose the point on an arrow at which its number is clear of the states and of the other numbers."""
    normal = np.array([end[1] - start[1], start[0] - end[0]])
    control = (start + end) / 2 + BEND * normal
    along = np.array(NUMBER_POSITIONS)[:, None]
    candidates = (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end
    distances = np.linalg.norm((candidates[:, None] - occupied) * ROOM_WEIGHTS, axis=-1)
    room = distances.min(axis=1)
    return candidates[np.argmax(room.clip(max=ENOUGH_ROOM))]


def _names(graph: _Graph, sizes: _Sizes) -> list[str]:
    """Give the text beside each state, which is its name and its sojourn."""
    states_and_sojourns = zip(graph.states, graph.sojourn_texts, strict=True)
    if sizes is CROWDED:
        return [f"{literal(state, CROWDED_NAME_WIDTH)} ({sojourn})" for state, sojourn in states_and_sojourns]
    if sizes is UNCROWDED:
        return [f"{literal(state, 18)}\n({sojourn})" for state, sojourn in states_and_sojourns]
    return [f"{_report_name(state, len(graph.states))}\n({sojourn})" for state, sojourn in states_and_sojourns]


def _report_name(state: Label, n_states: int) -> str:
    """Fit a name into its share of a report's crowded circle."""
    if n_states > MAX_STATES_WITH_TWO_LINES:
        return literal(shortened(state, REPORT_ONE_LINE_WIDTH))
    return literal(shortened(state, 2 * REPORT_NAME_WIDTH), REPORT_NAME_WIDTH)


def _limits(states: Sequence[Label], names: list[str], sizes: _Sizes) -> tuple[float, float]:
    """Give half the width and half the height of the circle with the names around it."""
    if sizes is CROWDED_IN_REPORT:
        longest_line = max(len(line) for name in names for line in name.split("\n"))
        margin = sizes.dot / 2 + NAME_GAP + sizes.name * LETTER_WIDTH * longest_line
        half_side = REPORT_WIDTH * POINTS_PER_INCH / 2
        radius = half_side / (half_side - margin)
        return radius, radius
    radius = 1.45
    if sizes is CROWDED:
        longest_name = max(len(str(state)) for state in states)
        radius += 0.035 * min(CROWDED_NAME_WIDTH, longest_name)
    return radius + 0.15, radius


def _write_names(ax: Axes, names: list[str], positions: np.ndarray, sizes: _Sizes) -> None:
    """Write the names outside the circle."""
    for name, position in zip(names, positions, strict=True):
        offset = position * (sizes.dot / 2 + NAME_GAP)
        if sizes is UNCROWDED:
            alignment = _level_alignment(*position)
            # Level text must clear the square around the dot.
            offset /= np.abs(position).max()
        else:
            alignment = _radial_alignment(*position)
        ax.annotate(name, position, offset, textcoords="offset points", fontsize=sizes.name, **alignment)
    add_fallback_fonts(ax.texts)


def _level_alignment(x: float, y: float) -> dict[str, Any]:
    """Align level text at a point of the circle so that it extends away from the circle."""
    alignment = {"ha": "center", "va": "center"}
    if abs(x) >= 0.05:
        alignment["ha"] = "left" if x > 0 else "right"
    if abs(y) >= 0.9:
        alignment["va"] = "bottom" if y > 0 else "top"
    return alignment


def _radial_alignment(x: float, y: float) -> dict[str, Any]:
    """Turn text at a point of the circle along the radius, but never upside down."""
    is_on_right = x > -1e-9
    angle = np.arctan2(y, x) if is_on_right else np.arctan2(-y, -x)
    side = "left" if is_on_right else "right"
    return {"rotation": np.degrees(angle), "rotation_mode": "anchor", "ha": side, "va": "center"}
