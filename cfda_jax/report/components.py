"""What a report says and shows of the components of an encoding or an MFPCA."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.data.time_text import period_text
from cfda_jax.plot.style import shows_ids
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.distinct import ComponentMask, Scores, are_distinct, close_to_previous
from cfda_jax.report.phrases import state_text
from cfda_jax.report.privacy import shown_groups
from cfda_jax.wording import joined, percent

N_SHOWN_COMPONENTS = 3
N_SHOWN_EIGENVALUES = 10
# So many paths are drawn at each end of a component.
N_EXTREMES = 8

# A component is put in words from its values in so many equal cells of time.
N_CELLS = 400
# On each side of a component, so many states are named at most.
MAX_NAMED_STATES = 2
# A state is named if it has this share of the whole component. A second one also needs this share of its side.
MIN_SHARE_OF_COMPONENT = 0.01
MIN_SHARE_OF_SIDE = 0.2
# A state's main period lies between these quantiles of what it contributes.
MAIN_PERIOD = np.array([0.1, 0.9])


def _name(component: int) -> str:
    return f"PC{component + 1}"


def findings(model: Decomposition, n_shown: int, is_close_to_next: ComponentMask) -> Iterator[str]:
    """Interpret each of the first components, or say of a run of them that they cannot be told apart."""
    is_distinct = are_distinct(is_close_to_next)
    is_close_to_previous = close_to_previous(is_close_to_next)
    n_with_variance = int(np.count_nonzero(model.eigenvalues_))
    for component in range(min(n_shown, n_with_variance)):
        if is_distinct[component]:
            yield _interpretation(model, component)
        elif not is_close_to_previous[component]:
            yield _close_run_sentence(model, component, n_shown, is_close_to_next)


def _close_run_sentence(model: Decomposition, first: int, n_shown: int, is_close_to_next: ComponentMask) -> str:
    """Say that the components from `first` on, each of which is too close to the next, are not interpreted."""
    n_close_pairs = int(np.append(is_close_to_next[first:], False).argmin())
    run_stop = first + n_close_pairs + 1
    # Two are named even if the second is not shown, as long as the model has it.
    named = range(first, min(run_stop, model.n_components_, max(n_shown, first + 2)))
    if len(named) == 1:
        neighbours = "the next one"
    elif run_stop > named.stop:
        neighbours = "one another, or from later ones"
    else:
        neighbours = "one another"
    shares = joined(f"{model.explained_variance_ratio_[component]:.1%}" for component in named)
    return (
        f"{joined(map(_name, named))} ({shares} of the variance) cannot be told apart from {neighbours}. Their order "
        "and their shapes could change with another sample, so they are not interpreted."
    )


def _interpretation(model: Decomposition, component: int) -> str:
    """Say which states at which times raise a component's score, and which lower it."""
    start, end = model.basis_.window
    edges = np.linspace(start, end, N_CELLS + 1)
    contributions = _signed_contributions(model, component, (edges[1:] + edges[:-1]) / 2)
    least_named = MIN_SHARE_OF_COMPONENT * np.abs(contributions).sum()
    raising = _side_text(model, contributions.clip(0), edges, least_named)
    lowering = _side_text(model, (-contributions).clip(0), edges, least_named)
    share = percent(model.explained_variance_ratio_[component])
    return (
        f"{_name(component)} explains {share} of the variance. It contrasts {raising}, which raises the score, with "
        f"{lowering}."
    )


def _signed_contributions(model: Decomposition, component: int, times: np.ndarray) -> Float[np.ndarray, "time state"]:
    """Give what each state at each time adds to a component's squared norm, with the sign of its function."""
    values, probabilities = model.component_curves(times, component)
    values = np.where(np.isnan(values), 0, values)
    signed_squares = values * np.abs(values)
    # An encoding's norm weights each state by its probability.
    return signed_squares * probabilities if isinstance(model, OptimalEncoding) else signed_squares


def _side_text(
    model: Decomposition,
    contributions: Float[np.ndarray, "cell state"],
    edges: Float[np.ndarray, " cell+1"],
    least_named: float,
) -> str:
    """Name the states that contribute most to one side of a component, each with its main period."""
    totals = contributions.sum(axis=0)
    threshold = least_named
    phrases = []
    for code in np.argsort(-totals)[:MAX_NAMED_STATES]:
        if totals[code] > threshold:
            first_cell, last_cell = np.cumsum(contributions[:, code]).searchsorted(MAIN_PERIOD * totals[code])
            period = period_text(edges[first_cell], edges[last_cell + 1], None, model.time_scale_, digits=1)
            phrases.append(f"{state_text(model.states_[code])} (mainly {period})")
            threshold = max(MIN_SHARE_OF_SIDE * totals.sum(), least_named)
    return f"time in {joined(phrases)}" if phrases else "time elsewhere"


def section(
    model: Decomposition,
    paths: Trajectories,
    scores: Scores,
    simultaneous: bool,
    is_distinct: ComponentMask,
    may_be_shown: Bool[np.ndarray, " path"],
) -> Iterator[Block]:
    """Yield the blocks on the components. `may_be_shown` says of each path whether it may be drawn as an extreme."""
    is_encoding = isinstance(model, OptimalEncoding)
    caption = "Each bar is a component's share of the variance. Those before the bars level off are worth reading."
    yield picture("Explained variance", caption, plot.eigenvalues(model, normalize=True))
    yield _eigenvalue_table(model)
    if not is_encoding:
        yield picture("Importance", "The share that each state has in each component.", plot.importance(model))
    if model.n_components_ > 1:
        ax = plot.scores(model, scores, groups=shown_groups(paths, shows_ids()))
        yield picture("Scores", "Individuals with similar paths lie close together.", ax)
    if isinstance(model, OptimalEncoding):
        caption = "A component is decided at the times when its curve is high."
        yield picture("When each component is decided", caption, plot.correlation_ratio(model))

    for component in range(min(N_SHOWN_COMPONENTS, model.n_components_)):
        name = _name(component)
        shape = (
            _encoding_picture(model, component, simultaneous) if is_encoding else _variation_picture(model, component)
        )
        if is_distinct[component]:
            yield shape
            if may_be_shown.sum() > 1:
                yield _extremes_picture(paths, scores[:, component], name, may_be_shown)
        else:
            caution = f"{name} is not told apart from a neighbour, so this shape may be chance."
            yield shape._replace(caption=f"{caution} {shape.caption}")


def _eigenvalue_table(model: Decomposition) -> Block:
    columns = {"eigenvalue": model.eigenvalues_, "cumulative share": model.explained_variance_ratio_.cumsum()}
    eigenvalues = pd.DataFrame(columns, model.get_feature_names_out())
    if model.n_bootstrap:
        eigenvalues = eigenvalues.join(model.eigenvalue_intervals().add_suffix(" 95%"))
    caption = "An eigenvalue is the variance of its component's scores."
    return table("Eigenvalues", caption, eigenvalues.head(N_SHOWN_EIGENVALUES))


def _encoding_picture(model: Decomposition, component: int, simultaneous: bool) -> Block:
    has_band = bool(model.n_bootstrap)
    caption = "Time in a state raises the score where its curve is above 0, and lowers it below. "
    if has_band:
        band_kind = "simultaneous" if simultaneous else "pointwise"
        caption += f"A thin line rests on few individuals, and shading is a {band_kind} 95% band."
    else:
        caption += "A thin line rests on few individuals."
    ax = plot.encoding(model, component, band=has_band, simultaneous=simultaneous)
    return picture(f"Encoding of {_name(component)}", caption, ax)


def _variation_picture(model: Decomposition, component: int) -> Block:
    caption = "Each main state's probability on average, and one standard deviation up and down the component."
    return picture(f"Variation along {_name(component)}", caption, plot.variation(model, component))


def _extremes_picture(
    paths: Trajectories, scores: Float[np.ndarray, " path"], name: str, may_be_shown: Bool[np.ndarray, " path"]
) -> Block:
    """Draw the paths with the highest scores on a component, above those with the lowest."""
    paths = paths[may_be_shown]
    highest_first = np.argsort(-scores[may_be_shown], kind="stable")
    count = min(N_EXTREMES, len(paths) // 2)
    extremes = np.concatenate([highest_first[:count], highest_first[len(paths) - count :]])
    ax = plot.paths(paths[extremes])
    ax.axhline(count, color="black")
    ax.set_ylabel("Lowest scores          Highest scores")
    caption = f"The {count} highest scores, above the line, and the {count} lowest: the paths that {name} opposes."
    if not may_be_shown.all():
        caption += " Members of tiny clusters are left out."
    return picture(f"Extreme individuals on {name}", caption, ax)
