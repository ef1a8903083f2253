"""One path as it was seen, and as it probably was."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from cfda_jax.aliases import Label
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.data.export import codes_at
from cfda_jax.errors import DataError, show
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.plot.fonts import in_any_script
from cfda_jax.plot.style import INK, Colors, legend, literal, panel, state_colors
from cfda_jax.plot.time_axis import label_time

LARGEST_DOT = 420


@in_any_script
def true_states(
    model: MarkovChain, paths: Cohort, id: Label = None, *, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw one individual's visits as they were seen, and the true states that a chain with misclassification infers.

    A dot's area is the probability of that true state. The line joins the most likely sequence.

    Parameters
    ----------
    model : MarkovChain
        The fitted chain.
    paths : Trajectories or events table
        The cohort.
    id : label or None
        The individual. It may be left out if the cohort has only one.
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
    >>> import numpy as np
    >>> true = cf.simulate.markov(300, [[0, 1], [0, 0]], [0.3, 0], 5, random_state=0).cut(5, prolong="all")
    >>> wide = true.to_wide(range(6))
    >>> paths = cf.Trajectories.from_wide(wide.mask(np.random.default_rng(0).random(wide.shape) < 0.1, 0))
    >>> model = cf.MarkovChain(observation="visits", allowed=[(0, 1)], misclassification=[(1, 0)]).fit(paths)
    >>> ax = cf.plot.true_states(model, paths, id=0)
    """
    cohort = Trajectories(records_of(paths))
    if id is None and len(cohort) > 1:
        raise DataError(f"There are {len(cohort):,} individuals.", f"Choose one, as with id={show(cohort.ids[0])}.")
    one = cohort if id is None else cohort.select([id])
    table = model.true_states(one)
    records = records_of(one).in_states(model.states_)
    times = table.index.get_level_values(-1).to_numpy()
    size = len(model.states_)
    ax = panel(ax, height=1.6 + 0.55 * min(size, 12))
    for code, shade in enumerate(state_colors(model.states_, colors)):
        areas = LARGEST_DOT * table.iloc[:, 1 + code].to_numpy()
        ax.scatter(times, np.full(len(times), code), areas, shade, alpha=0.6, linewidths=0, clip_on=False)
    (line,) = ax.plot(times, list(map(model.states_.index, table["most_likely"])), color=INK, linewidth=1.2)
    (crosses,) = ax.plot(times, codes_at(records, times)[0], "x", color="black", markersize=7)
    ax.set_yticks(range(size), map(literal, model.states_))
    ax.set(ylim=(-0.5, size - 0.5), ylabel="State", title=literal(f"id {one.ids[0]}", 44))
    label_time(ax, records.scale, (times[0], times[-1]))
    dot = Line2D([], [], color=INK, alpha=0.4, marker="o", markersize=11, linewidth=0, markeredgewidth=0)
    legend(ax, ["seen", "most likely", "probability"], [crosses, line, dot])
    return ax
