"""What a report says and shows of a log's open cases. It has counts only, and names no case."""

from collections.abc import Iterator
from dataclasses import dataclass

import pandas as pd

from cfda_jax.backlog.backtest import BackTest, Projection
from cfda_jax.data.aliases import Label
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import length_text
from cfda_jax.plot.backlog_ahead import draw_backlog
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.phrases import inflected, state_text
from cfda_jax.wording import percent

STATE_COLUMNS = {"open": "open", "past_deadline": "past the deadline", "expected_late": "others expected to miss it"}


@dataclass(frozen=True)
class Forecast:
    """What the command `forecast` has found. Its counts are sums of weights."""

    done: list[Label]
    deadline: float
    scale: TimeScale
    export: pd.Timestamp | None
    longest: float
    """The greatest age at which a case was seen open."""
    by_state: pd.DataFrame
    """The cases that are `open`, those `past_deadline`, and how many of the others are `expected_late`."""
    projection: Projection
    back_test: BackTest | str
    """The back-test, or the reason why there is none."""

    def text(self, length: float) -> str:
        """Word a length of time with its unit."""
        return length_text(length, self.scale, digits=3)

    @property
    def ahead(self) -> float:
        """The horizon."""
        return self.projection.backlog.index[-1]


def _number(count: float) -> str:
    return f"{count:,.0f}"


def _about(count: float) -> str:
    """Word an expected count, which has at most three digits that mean anything."""
    return "none" if count < 0.5 else f"about {_number(float(f'{count:.3g}'))}"


def _cases(count: float) -> str:
    return f"{_number(count)} {inflected('case', round(count))}"


def _is_or_are(count: float) -> str:
    return "is" if round(count) == 1 else "are"


def findings(forecast: Forecast) -> list[str]:
    """Say how many cases will be late, how the backlog will go on, and how the same forecast did before."""
    paragraphs = [_open_cases(forecast), _backlog_ahead(forecast), _back_test(forecast), _beyond_the_log(forecast)]
    return [paragraph for paragraph in paragraphs if paragraph]


def _open_cases(forecast: Forecast) -> str:
    n_open, n_past, n_expected = forecast.by_state.sum()
    when = "At the export" if forecast.export is None else f"On {forecast.export:%Y-%m-%d}"
    done = " or ".join(map(state_text, forecast.done))
    if not n_open:
        return f"{when} no case is open: all have reached {done}."
    verb = _is_or_are(n_open)
    opening = f"{when}, {_cases(n_open)} {verb} open, which means not yet in {done}."
    deadline = f"the deadline of {forecast.text(forecast.deadline)}"
    if not n_past:
        return f"{opening} None is past {deadline} yet, and {_about(n_expected)} can be expected to miss it."
    past = f"Of these, {_number(n_past)} {_is_or_are(n_past)} already past {deadline}."
    if n_past == n_open:
        return f"{opening} {past}"
    return f"{opening} {past} Of the other {_number(n_open - n_past)}, {_about(n_expected)} can be expected to miss it."


def _backlog_ahead(forecast: Forecast) -> str:
    backlog, arrivals = forecast.projection
    at_horizon = backlog.iloc[-1]
    ahead = forecast.text(forecast.ahead)
    sentences = []
    if len(forecast.by_state):
        sentences.append(f"In {ahead}, {_about(at_horizon['still_open'])} of today's cases should still be open.")
    if arrivals is None:
        sentences.append("The log does not say when its cases arrived, so new ones are not forecast.")
    elif not arrivals.rate:
        sentences.append(f"No case has arrived in the last {forecast.text(arrivals.window)}.")
    else:
        sentences.append(
            f"In the last {forecast.text(arrivals.window)}, {_cases(arrivals.rate * arrivals.window)} arrived. If they "
            f"go on at that rate, {_about(at_horizon['with_arrivals'])} should be open in {ahead}, new ones included."
        )
    return " ".join(sentences)


def _error(expected: float, observed: float) -> str:
    """Word how far a forecast was off, to follow the observed count. Under one case, that says nothing."""
    if abs(expected - observed) < 1 or not observed:
        return ""
    direction = "high" if expected > observed else "low"
    return f" (the forecast was {percent(abs(expected / observed - 1))} too {direction})"


def _back_test(forecast: Forecast) -> str:
    test = forecast.back_test
    if isinstance(test, str):
        return f"This forecast is untested. There can be no back-test, because {test}."
    expected = test.projection.backlog.iloc[-1]
    observed = test.observed.iloc[-1]
    n_open = test.observed["still_open"].iloc[0]
    sentences = [f"As a test, the same forecast was made {forecast.text(forecast.ahead)} earlier, from what was known."]
    if n_open:
        sentences.append(
            f"Of the {_cases(n_open)} open then, it expected {_number(expected['still_open'])} to be open today, "
            f"against an actual {_number(observed['still_open'])}"
            f"{_error(expected['still_open'], observed['still_open'])}."
        )
    else:
        sentences.append("No case was open then.")
    if "with_arrivals" in expected:
        sentences.append(
            f"With arrivals it expected a backlog of {_number(expected['with_arrivals'])}, against "
            f"{_number(observed['with_arrivals'])}{_error(expected['with_arrivals'], observed['with_arrivals'])}."
        )
    if test.n_due:
        sentences.append(
            f"Of the {_cases(test.n_due)} open then whose deadline has come since, it expected "
            f"{_number(test.n_late_expected)} to miss it, and {_number(test.n_late)} did"
            f"{_error(test.n_late_expected, test.n_late)}."
        )
    return " ".join(sentences)


def _beyond_the_log(forecast: Forecast) -> str:
    """Say so if the forecast reaches beyond the age of any case, unless all are expected to be done."""
    n_unfinished = forecast.by_state["expected_late"].sum() + forecast.projection.backlog["still_open"].iloc[-1]
    if n_unfinished < 0.5 or max(forecast.deadline, forecast.ahead) <= forecast.longest:
        return ""
    return (
        f"No case has been seen open for more than {forecast.text(forecast.longest)}. The forecast expects none to be "
        "done at a greater age, so its numbers may be too high."
    )


def section(forecast: Forecast) -> Iterator[Block]:
    """Yield the picture of the backlog ahead, the open cases by state, and the back-test."""
    caption = (
        "The expected number of open cases, as in backlog.csv. Today's are expected to go at the pace of the whole "
        "log, and new ones at that of its last quarter."
    )
    yield picture("The backlog ahead", caption, draw_backlog(forecast.projection.backlog, forecast.scale))

    if len(forecast.by_state):
        counts = forecast.by_state.sort_values("open", ascending=False).map(_number).rename(columns=STATE_COLUMNS)
        caption = "By the state in which they wait. open_cases.csv lists them, with the likeliest to be late first."
        yield table("Open cases", caption, counts)

    test = forecast.back_test
    if isinstance(test, BackTest):
        caption = (
            f"The forecast from {forecast.text(forecast.ahead)} before the export, beside what happened. A log's pace "
            "drifts, so today's forecast may be off by as much, or more."
        )
        if test.projection.arrivals is not None:
            n_assumed = test.projection.arrivals.rate * forecast.ahead
            caption += f" It assumed {_number(n_assumed)} arrivals, and there were {_number(test.n_arrived)}."
        yield picture("Back-test", caption, draw_backlog(test.projection.backlog, forecast.scale, test.observed))
