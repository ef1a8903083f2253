"""The usual pictures of tastings."""

from matplotlib.axes import Axes

import cfda_jax.describe as describe
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.data.aliases import Times
from cfda_jax.plot.figures import panel
from cfda_jax.plot.labels import height_for_legend, legend
from cfda_jax.plot.style import INK, PALETTE, Colors, dash, state_colors
from cfda_jax.plot.time_axis import label_time, time_scale_of

# The levels of `describe.dominance_levels`, with the style of their lines.
LEVEL_DASHES = {"significance": "--", "chance": ":"}


def dominance(
    paths: Cohort, level: float = 0.95, least: float = 0.05, *, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw each state's share of the tastings over time, with the chance and the significance levels.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    level : float
        The level of confidence.
    least : float
        States whose mean probability is below this are left out.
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
    >>> ax = cf.plot.dominance(paths)
    """
    records = records_of(paths)
    cohort = Trajectories(records)
    shares = describe.state_probabilities(cohort, prolong=bool(records.censoring))
    if len(shares) > 1:
        # The window's last instant, when all states are released, says nothing.
        shares.iloc[-1] = shares.iloc[-2]
    levels = describe.dominance_levels(cohort, level)
    shades = state_colors(records.states, colors)
    frequent_states = describe.frequent_states(cohort, least).index
    codes = sorted(records.states.index(state) for state in frequent_states)
    labels = [records.states[code] for code in codes] + list(LEVEL_DASHES)

    ax = panel(ax, height=height_for_legend(labels))
    lines = []
    for code in codes:
        lines += ax.step(shares.index, shares.iloc[:, code], where="post", color=shades[code], linestyle=dash(code))
    for name, linestyle in LEVEL_DASHES.items():
        lines.append(ax.axhline(levels[name], color=INK, linewidth=1, linestyle=linestyle))
    window = (shares.index[0], shares.index[-1])
    ax.set(ylabel="Dominance rate", xlim=window, ylim=(0, None))
    label_time(ax, records.scale, window)
    n_hidden = len(records.states) - len(codes)
    legend(ax, labels, lines, title=f"{n_hidden} under {least:.0%} not shown" if n_hidden else None)
    return ax


def states_chosen(paths: Cohort, times: Times | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the mean number of states that an individual is in, over time.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    times : array-like or None
        The times, as in `describe.state_probabilities`.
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
    >>> ax = cf.plot.states_chosen(paths)
    """
    counts = describe.states_chosen(paths, times).sort_index()
    ax = panel(ax, height=3.2)
    ax.step(counts.index, counts, where="post", color=PALETTE[0])
    ax.set(ylabel="Mean number of states", ylim=(0, None))
    ax.margins(x=0)
    label_time(ax, time_scale_of(paths), (counts.index[0], counts.index[-1]))
    return ax
