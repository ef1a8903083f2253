"""What the results say, in plain sentences."""

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import cfda_jax.describe as describe
from cfda_jax.basis.step import BoundStep
from cfda_jax.clustering.stability import mean_jaccard
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.data.time_text import moment_text, span_text
from cfda_jax.errors import DataError, DataWarning, show
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.plot.cohort import spans_magnitudes
from cfda_jax.plot.regression import effect_times, excluded_sign
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report.distinct import is_distinct
from cfda_jax.wording import joined

MIN_SHARE = 0.2
LEVEL = 0.05
MAX_STAYS = 8
# Clusters are said to differ in their observed shares if these lie further apart.
UNEVEN = 0.1
STABILITY_RESAMPLES, STABILITY_SIZE = 10, 3000


def cohort(paths: Trajectories, n_paths: int) -> str:
    records = records_of(paths)
    text = (
        f"{n_paths:,} individuals in {len(paths.states)} states were analysed, over times "
        f"{span_text(paths.starts.min(), paths.ends.max(), records.scale)}."
    )
    share, whole = np.average(paths.observed, weights=paths.weights), np.mean(paths.observed >= 1 - 1e-9)
    if whole == 1:
        return f"{text} All were observed throughout."
    if records.censoring:
        return f"{text} {share:.0%} of that time was observed, and {whole:.0%} of the paths are whole."
    median = moment_text(np.median(paths.durations), records.scale._replace(calendar=False))
    return f"{text} The paths differ in their spans: half last at most {median}."


def strata(names: tuple[str, ...]) -> Iterator[str]:
    if names:
        yield f"Being observed depends on covariates, so the estimates were made within strata: {'; '.join(names)}."


def _tangled(model: Decomposition, first: int, count: int, close: np.ndarray) -> str:
    """Of the components from `first` on, each of which is too close to the next."""
    stop = first + int(np.append(close, False)[first:].argmin()) + 1
    shown = range(first, min(stop, model.n_components_, max(count, first + 2)))
    names = [f"PC{number + 1}" for number in shown]
    shares = joined(f"{model.explained_variance_ratio_[number]:.1%}" for number in shown)
    others = "the next one" if len(names) == 1 else "one another" + ", or from later ones" * (stop > shown.stop)
    return (
        f"{joined(names)} ({shares} of the variance) cannot be told apart from {others}. Their order and their shapes "
        "could change with another sample, so they are not interpreted."
    )


def components(model: Decomposition, count: int, close: np.ndarray) -> Iterator[str]:
    """`close` says of each component whether it is too close to the next."""
    edges = np.linspace(*model.basis_.window, 401)
    times = (edges[1:] + edges[:-1]) / 2
    for number in range(min(count, int(np.count_nonzero(model.eigenvalues_)))):
        if not is_distinct(close)[number]:
            if not (number and close[number - 1]):
                yield _tangled(model, number, count, close)
            continue
        # What each state at each time contributes to the component, with its sign.
        values = model._function(times, number).fillna(0).to_numpy()
        pulls = values * np.abs(values) * (model._probabilities(times) if hasattr(model, "encoding") else 1)
        sides = []
        for side in (pulls.clip(0), (-pulls).clip(0)):
            totals, parts = side.sum(axis=0), list[str]()
            for code in np.argsort(-totals)[:2]:
                if totals[code] > max(MIN_SHARE * totals.sum() * bool(parts), 0.01 * np.abs(pulls).sum()):
                    first, last = np.cumsum(side[:, code]).searchsorted(np.array([0.1, 0.9]) * totals[code])
                    start, end = _rounded(edges[[first, last + 1]], model)
                    span = span_text(start, end, model._scale)
                    parts.append(f"{show(model.states_[code])} (mainly {span})")
            sides.append(f"time in {joined(parts)}" if parts else "time elsewhere")
        yield (
            f"PC{number + 1} explains {model.explained_variance_ratio_[number]:.0%} of the variance. It contrasts "
            f"{sides[0]}, which raises the score, with {sides[1]}."
        )


def _rounded(times: np.ndarray, model: Decomposition | StateRegression) -> np.ndarray:
    return times if model._scale.logged else times.round(2 - int(np.ceil(np.log10(model.basis_.length) - 0.3)))


def _typical(paths: Trajectories) -> str:
    """Of paths that end at different times, those that end early count in their last state."""
    records = records_of(paths)
    if records.has_overlaps:
        shares = describe.frequent_states(paths, 0).head(3)
        return f"Its commonest states are {joined(map(show, shares.index))}."
    even = paths if records.censoring else paths.cut(float(paths.ends.max()), float(paths.starts.min()), "all", None)
    try:
        row = int(np.argmax(paths.ids.to_flat_index().isin([describe.representatives(even)["id"].iloc[0]])))
    except DataError:
        return "None of its paths is whole, so none is shown as typical."
    own = records_of(paths[row].merge_repeats())
    stays = [
        (code, time)
        for place, (code, time) in enumerate(zip(own.codes, own.times, strict=True))
        if not place or code != own.codes[place - 1]
    ]
    names = [
        (show(own.states[code]) if code >= 0 else "no state") + (f" at {moment_text(time, own.scale)}" if place else "")
        for place, (code, time) in enumerate(stays)
    ]
    route = (
        f"stays in {names[0]}"
        if len(names) == 1
        else f"starts in {names[0]}, and enters {joined(names[1:MAX_STAYS])}" + " and more" * (len(names) > MAX_STAYS)
    )
    return f"Its most typical path (id {show(paths.ids[row])}) {route}."


def readable(paths: Trajectories) -> Trajectories:
    """On a log scale where durations span magnitudes, and a linear one would show only the longest paths."""
    can_be_logged = paths.starts.min() >= 0 and not records_of(paths).scale.calendar
    return paths.warp_time(np.log1p) if can_be_logged and spans_magnitudes(paths.durations) else paths


def _observed_shares(paths: Trajectories, labels: np.ndarray) -> dict[int, float]:
    totals = np.bincount(labels, paths.weights)
    seen = np.bincount(labels, paths.weights * paths.observed)
    return {label: seen[label] / totals[label] for label in np.flatnonzero(totals).tolist()}


def _size(clusterer: Ward | MarkovMixture, label: int, members: np.ndarray, paths: Trajectories) -> str:
    share = f"{np.average(members, weights=paths.weights):.0%}" + " by weight" * records_of(paths).is_weighted
    text = f"Cluster {label} has {members.sum():,} individuals ({share})."
    if isinstance(clusterer, MarkovMixture):
        text = (
            f"Cluster {label} has an estimated share of {clusterer.weights_[label]:.1%}, and is the most likely one "
            f"for {members.sum():,} individuals ({share})."
        )
    if records_of(paths).censoring:
        seen = np.average(paths.observed[members], weights=paths.weights[members])
        text += f" On average {seen:.0%} of their window was observed."
    return text


def clusters(clusterer: Ward | MarkovMixture, data: Any, labels: np.ndarray, paths: Trajectories) -> Iterator[str]:
    weights, shown = paths.weights if isinstance(clusterer, Ward) else None, readable(paths)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            indices = mean_jaccard(
                clusterer, data, labels, STABILITY_RESAMPLES, np.random.default_rng(0), weights, STABILITY_SIZE
            )
    except DataError:
        indices = pd.Series()
    for label in range(clusterer.n_clusters_):
        members, index = labels == label, indices.get(label, np.nan)
        if not paths.weights[members].any():
            yield f"Cluster {label} is the most likely one for nobody."
            continue
        verdict = (
            "stable"
            if index >= 0.85
            else "fairly stable"
            if index >= 0.75
            else "doubtful"
            if index >= 0.6
            else "unstable"
        )
        stability = (
            "Its stability is unknown, since resamples were too small."
            if np.isnan(index)
            else f"It is {verdict} (Jaccard index {index:.2f})."
        )
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the whole cohort has drawn them
            typical = _typical(shown[members])
        yield f"{_size(clusterer, label, members, paths)} {typical} {stability}"
    if records_of(paths).censoring and np.ptp(seen := list(_observed_shares(paths, labels).values())) > UNEVEN:
        effect = (
            "Short paths get scores near the centre, so a cluster there may gather those of whom little is known."
            if isinstance(clusterer, Ward)
            else "Short paths say little of their cluster, and so go to the large ones."
        )
        span = f"from {min(seen):.0%} to {max(seen):.0%}"
        yield f"The clusters differ in how much of their window was observed, {span}. {effect}"


def _where(signs: np.ndarray, times: np.ndarray, model: StateRegression) -> Iterator[str]:
    for sign, word in ((1, "more"), (-1, "less")):
        parts = []
        for state, own in zip(model.states_, (signs == sign).T, strict=True):
            runs = np.flatnonzero(np.diff(own, prepend=False, append=False)).reshape(-1, 2)
            # A step lasts until the next time.
            ends = _rounded(
                times[(runs - [0, 1 - isinstance(model.basis_, BoundStep)]).clip(max=len(times) - 1)], model
            )
            spans = [span_text(start, end, model._scale) for start, end in ends]
            parts += [f"{show(state)} ({joined(spans)})"] if spans else []
        if parts:
            yield f"{word} often in {joined(parts)}"


def regression(model: StateRegression) -> Iterator[str]:
    times = effect_times(model)
    for term, places in model._terms.columns.items():
        share, _, p_value = model.anova_.loc[term]
        facts = f"{share:.1%} of the variance, " + ("not tested" if np.isnan(p_value) else f"p = {p_value:.2g}")
        if p_value > LEVEL:
            yield f"There is no evidence that the paths differ by {term} ({facts})."
            continue
        text = f"The paths {'may ' * bool(np.isnan(p_value))}differ by {term} ({facts})."
        for name in (model.terms_[place] for place in places):
            found = list(
                _where(
                    excluded_sign(*map(np.asarray, model.confidence_band(name, times, simultaneous=True))), times, model
                )
            )
            level = re.fullmatch(r"([^:]*)\[T\.([^:]*)\]", name)
            who = f"Those with {level[1]} {level[2]!r} are" if level else f"Those with a higher {name} are"
            text += f" {who} {', and '.join(found)}." if found else f" For {name}, no single state and time stands out."
        yield text


def membership(model: MarkovMixture) -> Iterator[str]:
    for (cluster, term), (estimate, error) in model.membership_effects_.iterrows():
        if term != "Intercept" and abs(estimate) > pointwise_quantile(1 - LEVEL) * error:
            yield (
                f"One unit of {term} multiplies the odds of cluster {cluster}, against cluster 0, by "
                f"{np.exp(estimate):.3g}."
            )
