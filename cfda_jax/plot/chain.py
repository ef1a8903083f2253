"""Pictures of a Markov chain: its hazard ratios, its fit, and the states that it finds misread."""

import warnings
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read, records_of
from cfda_jax.data.aliases import Label
from cfda_jax.data.censoring import censor
from cfda_jax.data.export import codes_at
from cfda_jax.data.implied import as_recorded
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, DataWarning, show
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.style import (
    INK,
    Colors,
    label_height,
    label_rows,
    legend,
    legend_height,
    literal,
    palette,
    panel,
    set_title,
    shows_ids,
    state_colors,
    thousands,
)
from cfda_jax.plot.time_axis import label_time

FOLLOWED = 20
LARGEST_DOT = 420
# The most letters in a line of a jump's label.
JUMP_WIDTH = 34


def _jump_label(before: Label, after: Label) -> str:
    """Name a jump on one line, or on lines for each state if their names are long."""
    first, second = literal(before, JUMP_WIDTH), literal(after, JUMP_WIDTH)
    return f"{first} → {second}" if len(first) + len(second) <= JUMP_WIDTH else f"{first}\n→ {second}"


def hazard_ratios(model: MarkovChain, level: float = 0.95, *, ax: Axes | None = None) -> Axes:
    """Draw a forest plot of a chain's hazard ratios.

    Parameters
    ----------
    model : estimator
        The fitted model.
    level : float
        The level of confidence.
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
    >>> paths = paths.with_covariates({"odd": paths.ids % 2})
    >>> ax = cf.plot.hazard_ratios(cf.MarkovChain(formula="odd").fit(paths))
    """
    table = model.hazard_ratios(level)
    if table.empty:
        raise DataError("The model has no covariates.", "Fit it with formula=.")
    terms = list(table.index.unique("term"))
    labels = {jump: _jump_label(*jump) for jump in table.index.droplevel("term")}
    titles = {term: literal(term, 30) for term in terms}
    n_lines = max(text.count("\n") + 1 for text in (*labels.values(), *titles.values()))
    row_height = 0.1 + 0.17 * n_lines
    ax = panel(ax, 6, 1 + row_height * (len(table) + len(terms)))
    place = 0
    ticks = {}
    for term, shade in zip(terms, palette(len(terms)), strict=True):
        ax.annotate(
            titles[term],
            (0.01, place),
            xycoords=("axes fraction", "data"),
            va="center",
            color=shade,
            weight="bold",
        )
        for (before, after), (ratio, lower, upper) in table.xs(term, level="term").iterrows():
            place += 1
            ticks[place] = labels[before, after]
            if lower > 0 and np.isfinite(upper):
                ax.errorbar(ratio, place, xerr=[[ratio - lower], [upper - ratio]], fmt="s", color=shade, markersize=5)
            else:
                ax.annotate(" not determined", (1, place), va="center", color=INK, fontsize=9)
        place += 1
    add_fallback_fonts(ax.texts)
    ax.axvline(1, color=INK, linewidth=0.8)
    ax.set(xscale="log", ylim=(place - 0.4, -0.7), xlabel=f"Hazard ratio, with {level:.0%} interval")
    span = np.log10(ax.get_xlim()[1] / ax.get_xlim()[0])
    ax.xaxis.set_major_locator(
        MaxNLocator(5) if span < 0.7 else LogLocator(subs=(1, 2, 5) if span < 2.2 else (1,), numticks=7)
    )
    ax.xaxis.set_minor_formatter(NullFormatter())
    thousands(ax.xaxis)
    label_rows(ax, list(ticks), list(ticks.values()), fontsize=10 if n_lines == 1 else 8)
    return ax


def _as_followed(model: MarkovChain, records: Records) -> Records:
    """Censored where too few are left. Visits count from each first one, and their states are carried forward."""
    if model.observation_ == "visits" and not as_recorded(records).censoring:
        records = replace(as_recorded(records), observed_until=None, states_after=None)
        seen = records.take(records.owners_of(records.codes >= 0))
        seen = seen.keep(seen.codes >= 0)
        records = replace(seen, times=seen.times - seen.spread(seen.starts))
        records = replace(records, scale=records.scale._replace(calendar=False))
    # The model has taken the paths' ends for those of their follow-up.
    records = replace(records, may_be_log=False)
    absorbing = [state for state, rate in model.rates_.items() if rate == 0]
    end = np.sort(records.ends)[-min(FOLLOWED, 1 + len(records) // 4)]
    return censor(records, records.censoring.window[1] if records.censoring else end, None, absorbing, "unobserved")


def chain_fit(model: MarkovChain, paths: Cohort, *, colors: Colors = None, ax: Axes | None = None) -> Axes:
    """Draw the state probabilities that a chain implies for a cohort, over the observed ones with their band.

    The model's are averaged over the cohort's first states and covariates, of which those that change keep
    their first values. With visits, the observed state is that of the last visit, which lags behind the true one. With
    misclassification, the model's curves are those of the states as they are seen.

    Parameters
    ----------
    model : estimator
        The fitted model.
    paths : Trajectories or events table
        The cohort.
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
    >>> ax = cf.plot.chain_fit(cf.MarkovChain().fit(paths), paths)
    """
    cohort = Trajectories(records_of(paths).in_states(model.states_))
    records = _as_followed(model, records_as_read(model.complete_cases(cohort)))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the band shows where few are left
        observed = AalenJohansen().fit(Trajectories(records))
    times, shades = np.linspace(*observed.window_, 201), state_colors(model.states_, colors)
    expected = model.expected_prevalence(Trajectories(records), times)
    ax, shares, (lower, upper) = (
        panel(ax, height=legend_height(model.states_)),
        observed.probabilities(times),
        observed.confidence_band(times),
    )
    for code, shade in enumerate(shades):
        ax.fill_between(
            times, lower.iloc[:, code], upper.iloc[:, code], step="post", color=shade, alpha=0.15, linewidth=0
        )
        ax.step(times, shares.iloc[:, code], where="post", color=shade, linewidth=1)
        ax.plot(times, expected[:, code], color=shade, linewidth=2, linestyle="--")
    ax.set(ylabel="Probability", xlim=observed.window_, ylim=(0, None))
    label_time(ax, records.scale, observed.window_)
    kinds = ["at last visit" if model.observation_ == "visits" else "observed", "model"]
    legend(
        ax,
        [*model.states_, *kinds],
        [*shades, Line2D([], [], color=INK, linewidth=1), Line2D([], [], color=INK, linewidth=2, linestyle="--")],
    )
    return ax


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
    ax = panel(ax, height=1.6 + max(0.55, label_height(model.states_)) * min(size, 12))
    for code, shade in enumerate(state_colors(model.states_, colors)):
        areas = LARGEST_DOT * table.iloc[:, 1 + code].to_numpy()
        ax.scatter(times, np.full(len(times), code), areas, shade, alpha=0.6, linewidths=0, clip_on=False)
    (line,) = ax.plot(times, list(map(model.states_.index, table["most_likely"])), color=INK, linewidth=1.2)
    (crosses,) = ax.plot(times, codes_at(records, times)[0], "x", color="black", markersize=7)
    label_rows(ax, range(size), [literal(state) for state in model.states_])
    ax.set(ylim=(-0.5, size - 0.5), ylabel="State")
    if shows_ids():
        set_title(ax, literal(f"id {one.ids[0]}", 44))
    label_time(ax, records.scale, (times[0], times[-1]))
    dot = Line2D([], [], color=INK, alpha=0.4, marker="o", markersize=11, linewidth=0, markeredgewidth=0)
    legend(ax, ["seen", "most likely", "probability"], [crosses, line, dot])
    return ax
