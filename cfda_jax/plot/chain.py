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
from cfda_jax.plot.figures import panel
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.labels import (
    count_lines,
    height_for_legend,
    label_rows,
    legend,
    literal,
    row_height,
    separate_thousands,
    set_title,
)
from cfda_jax.plot.style import INK, Colors, palette, shows_ids, state_colors
from cfda_jax.plot.time_axis import label_time

# The most letters in a line of a jump's label.
JUMP_WIDTH = 34
# A chain's fit is drawn at so many times, until so many individuals are left, or a quarter of a small cohort.
N_TIMES = 201
MIN_FOLLOWED = 20
# The area of a dot for a probability of 1, in square points.
FULL_DOT_AREA = 420
# With more states than this, the picture of the true states grows no taller.
MAX_FULL_ROWS = 12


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
    headings = {term: literal(term, 30) for term in terms}
    jump_labels = {jump: _jump_label(*jump) for jump in table.index.droplevel("term")}
    n_lines = max(count_lines(text) for text in (*jump_labels.values(), *headings.values()))
    n_rows = len(table) + len(terms)
    inches_per_row = 0.1 + 0.17 * n_lines
    ax = panel(ax, width=6, height=1 + inches_per_row * n_rows)

    # Each term has a row for its heading, and under that a row for each jump.
    row = 0
    labels_by_row = {}
    for term, shade in zip(terms, palette(len(terms)), strict=True):
        ax.annotate(
            headings[term], (0.01, row), xycoords=("axes fraction", "data"), va="center", color=shade, weight="bold"
        )
        row += 1
        for jump, (hazard_ratio, lower, upper) in table.xs(term, level="term").iterrows():
            labels_by_row[row] = jump_labels[jump]
            if lower > 0 and np.isfinite(upper):
                arms = [[hazard_ratio - lower], [upper - hazard_ratio]]
                ax.errorbar(hazard_ratio, row, xerr=arms, fmt="s", color=shade, markersize=5)
            else:
                ax.annotate(" not determined", (1, row), va="center", color=INK, fontsize=9)
            row += 1
    add_fallback_fonts(ax.texts)

    ax.axvline(1, color=INK, linewidth=0.8)
    ax.set(xscale="log", ylim=(n_rows - 0.4, -0.7), xlabel=f"Hazard ratio, with {level:.0%} interval")
    _tick_ratios(ax)
    label_rows(ax, list(labels_by_row), list(labels_by_row.values()), fontsize=10 if n_lines == 1 else 8)
    return ax


def _jump_label(before: Label, after: Label) -> str:
    """Name a jump on one line, or on lines for each state if their names are long."""
    source = literal(before, JUMP_WIDTH)
    target = literal(after, JUMP_WIDTH)
    separator = " " if len(source) + len(target) <= JUMP_WIDTH else "\n"
    return f"{source}{separator}→ {target}"


def _tick_ratios(ax: Axes) -> None:
    """Put plain numbers on a logarithmic horizontal axis, which may span a fraction of a decade or many."""
    lowest, highest = ax.get_xlim()
    n_decades = np.log10(highest / lowest)
    if n_decades < 0.7:
        ax.xaxis.set_major_locator(MaxNLocator(5))
    elif n_decades < 2.2:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=7))
    else:
        ax.xaxis.set_major_locator(LogLocator(subs=(1,), numticks=7))
    ax.xaxis.set_minor_formatter(NullFormatter())
    separate_thousands(ax.xaxis)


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
    records = _censored_for_comparison(model, records_as_read(model.complete_cases(cohort)))
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the band shows where few are left
        estimate = AalenJohansen().fit(Trajectories(records))
    times = np.linspace(*estimate.window_, N_TIMES)
    shades = state_colors(model.states_, colors)
    expected = model.expected_prevalence(Trajectories(records), times)
    observed = estimate.probabilities(times)
    lower, upper = estimate.confidence_band(times)

    ax = panel(ax, height=height_for_legend(model.states_))
    for code, shade in enumerate(shades):
        ax.fill_between(
            times, lower.iloc[:, code], upper.iloc[:, code], step="post", color=shade, alpha=0.15, linewidth=0
        )
        ax.step(times, observed.iloc[:, code], where="post", color=shade, linewidth=1)
        ax.plot(times, expected[:, code], color=shade, linewidth=2, linestyle="--")
    ax.set(ylabel="Probability", xlim=estimate.window_, ylim=(0, None))
    label_time(ax, records.scale, estimate.window_)

    observed_label = "at last visit" if model.observation_ == "visits" else "observed"
    observed_mark = Line2D([], [], color=INK, linewidth=1)
    model_mark = Line2D([], [], color=INK, linewidth=2, linestyle="--")
    legend(ax, [*model.states_, observed_label, "model"], [*shades, observed_mark, model_mark])
    return ax


def _censored_for_comparison(model: MarkovChain, records: Records) -> Records:
    """Censor the cohort where too few are left, so that the Aalen-Johansen estimator can take it."""
    if model.observation_ == "visits" and not as_recorded(records).censoring:
        records = _visits_carried_forward(as_recorded(records))
    # The model has taken the paths' ends for those of their follow-up.
    records = replace(records, may_be_log=False)
    if records.censoring:
        _, end = records.censoring.window
    else:
        n_followed = min(MIN_FOLLOWED, 1 + len(records) // 4)
        end = np.sort(records.ends)[-n_followed]
    absorbing = [state for state, rate in model.rates_.items() if rate == 0]
    return censor(records, end, start=None, absorbing=absorbing, gaps="unobserved")


def _visits_carried_forward(visits: Records) -> Records:
    """Turn visits into paths that start at 0 with the first known state, and keep each until the next."""
    visits = replace(visits, observed_until=None, states_after=None)
    ever_seen = visits.take(visits.owners_of(visits.codes >= 0))
    known = ever_seen.keep(ever_seen.codes >= 0)
    elapsed = known.times - known.spread(known.starts)
    return replace(known, times=elapsed, scale=known.scale._replace(calendar=False))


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
    individual = cohort if id is None else cohort.select([id])
    table = model.true_states(individual)
    times = table.index.get_level_values(-1).to_numpy()
    probabilities = table.iloc[:, 1:].to_numpy()
    likeliest_codes = [model.states_.index(state) for state in table["most_likely"]]
    records = records_of(individual).in_states(model.states_)
    seen_codes = codes_at(records, times)[0]

    n_states = len(model.states_)
    inches_per_state = max(0.55, row_height(model.states_))
    ax = panel(ax, height=1.6 + inches_per_state * min(n_states, MAX_FULL_ROWS))
    for code, shade in enumerate(state_colors(model.states_, colors)):
        areas = FULL_DOT_AREA * probabilities[:, code]
        ax.scatter(times, np.full(len(times), code), s=areas, c=shade, alpha=0.6, linewidths=0, clip_on=False)
    (likeliest_line,) = ax.plot(times, likeliest_codes, color=INK, linewidth=1.2)
    (seen_crosses,) = ax.plot(times, seen_codes, "x", color="black", markersize=7)

    label_rows(ax, range(n_states), [literal(state) for state in model.states_])
    ax.set(ylim=(-0.5, n_states - 0.5), ylabel="State")
    if shows_ids():
        set_title(ax, literal(f"id {individual.ids[0]}", 44))
    label_time(ax, records.scale, (times[0], times[-1]))
    dot = Line2D([], [], color=INK, alpha=0.4, marker="o", markersize=11, linewidth=0, markeredgewidth=0)
    legend(ax, ["seen", "most likely", "probability"], [seen_crosses, likeliest_line, dot])
    return ax
