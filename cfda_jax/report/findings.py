"""What a report says of the cohort and of its components, in plain sentences."""

from collections.abc import Iterator

import numpy as np

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.data.aliases import Label
from cfda_jax.data.implied import until_latest_record
from cfda_jax.data.records import COMPLETED, PROLONGED, Records
from cfda_jax.data.time_text import length_text, period_text
from cfda_jax.errors import identifying, show
from cfda_jax.plot.cohort import spans_magnitudes
from cfda_jax.report.distinct import is_distinct
from cfda_jax.report.privacy import personal_covariates
from cfda_jax.wording import individuals, joined, percent

MIN_SHARE = 0.2
# A path is whole if this share of its window was observed.
WHOLE = 1 - 1e-9


def state_text(label: Label) -> str:
    """A state that is a number could be taken for a time."""
    return "state " * (not isinstance(label, str | tuple)) + show(label)


def _lengthened(records: Records) -> Iterator[str]:
    for kind, how in ((PROLONGED, "prolonged in their last state"), (COMPLETED, "completed with a gap or a filler")):
        if count := np.count_nonzero(records.lengthened == kind):
            yield f"{count:,} of {len(records):,} paths fell short of that, and were {how}."


def cohort(paths: Trajectories, n_paths: int, at_visits: bool = False) -> str:
    """`paths` may be a sample of so many."""
    records = records_of(paths)
    followed = records if at_visits else until_latest_record(records)
    starts, ends = followed.spans
    span = period_text(starts.min(), ends.max(), None, records.scale)
    text = f"{individuals(n_paths)} in {len(paths.states)} states were analysed, {span}."
    text += " Shares are weighted." * records.is_weighted
    is_whole = paths.observed >= WHOLE
    if records.censoring and not is_whole.all():
        share = percent(np.average(paths.observed, weights=paths.weights))
        return f"{text} {share} of that time was observed, and {percent(is_whole.mean())} of the paths are whole."
    if not is_whole.all():
        median = length_text(np.median(paths.durations), records.scale, 3)
        if followed is not records:
            return (
                f"{text} Half have their last record within {median}. Each counts as it was last recorded until the "
                "log's latest record."
            )
        return f"{text} The paths differ in their spans: half last at most {median}."
    if lengthened := list(_lengthened(records)):
        return " ".join([text, *lengthened])
    if records.observed_until_export:
        return f"{text} Each counts in its last state after its last record."
    return f"{text} No path was lost before the end." if records.censoring else f"{text} All paths span that time."


def strata(names: tuple[str, ...], paths: Trajectories) -> Iterator[str]:
    if not names:
        return
    text = "; ".join(names)
    if any(covariate in text for covariate in personal_covariates(paths)):
        text = identifying(text)
    yield f"Being observed depends on covariates, so the estimates were made within strata: {text}."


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
        values, probabilities = model.component_curves(times, number)
        values = np.where(np.isnan(values), 0, values)
        pulls = values * np.abs(values) * (probabilities if hasattr(model, "encoding") else 1)
        sides = []
        for side in (pulls.clip(0), (-pulls).clip(0)):
            totals, parts = side.sum(axis=0), list[str]()
            for code in np.argsort(-totals)[:2]:
                if totals[code] > max(MIN_SHARE * totals.sum() * bool(parts), 0.01 * np.abs(pulls).sum()):
                    first, last = np.cumsum(side[:, code]).searchsorted(np.array([0.1, 0.9]) * totals[code])
                    span = period_text(edges[first], edges[last + 1], None, model.time_scale_, digits=1)
                    parts.append(f"{state_text(model.states_[code])} (mainly {span})")
            sides.append(f"time in {joined(parts)}" if parts else "time elsewhere")
        yield (
            f"PC{number + 1} explains {percent(model.explained_variance_ratio_[number])} of the variance. It contrasts "
            f"{sides[0]}, which raises the score, with {sides[1]}."
        )


def readable(paths: Trajectories) -> Trajectories:
    """On a log scale where durations span magnitudes, and a linear one would show only the longest paths."""
    can_be_logged = paths.starts.min() >= 0 and not records_of(paths).scale.calendar
    return paths.warp_time(np.log1p) if can_be_logged and spans_magnitudes(paths.durations) else paths
