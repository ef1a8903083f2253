"""What a command hands to its report. A command without a report makes this too, so it imports no model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import pandas as pd

    from cfda_jax.cohort.trajectories import Trajectories
    from cfda_jax.components.decomposition import Decomposition
    from cfda_jax.data.aliases import Label
    from cfda_jax.markov.chain.model import MarkovChain
    from cfda_jax.markov.mixture.model import MarkovMixture
    from cfda_jax.occupation.aalen_johansen import AalenJohansen
    from cfda_jax.prediction.jump_evidence import JumpEvidence
    from cfda_jax.prediction.predictor import Predictor
    from cfda_jax.prediction.validation import Skill
    from cfda_jax.regression.state_regression import StateRegression
    from cfda_jax.report.forecast import Forecast
    from cfda_jax.report.log import Log
    from cfda_jax.report.speeds import Speeds
    from cfda_jax.report.types import Types


class Prediction(NamedTuple):
    """A fitted predictor, the name of its outcome, and its skill on those who were held out."""

    model: Predictor
    outcome: str
    skill: Skill
    jumps: JumpEvidence | None = None
    """What the jumps add, if the model uses any."""


class Contradiction(NamedTuple):
    """A first state and a time, for which a chain's chance of arriving is clearly not the share that was observed."""

    origin: Label
    within: float
    share: float
    is_too_low: bool


class FirstPassage(NamedTuple):
    """A chain's mean times to some states, and any chances of reaching them within given times, by first state."""

    title: str
    table: pd.DataFrame
    """A chance that is contradicted is blank, and a further column has the observed share."""
    targets: tuple[Label, ...] = ()
    contradictions: tuple[Contradiction, ...] = ()


@dataclass(frozen=True)
class Content:
    """A cohort, and the models that a command has fitted to it. The report has a section for each that is given."""

    paths: Trajectories
    """The cohort, or a random sample of a stream."""
    encoded: Trajectories | None = None
    """The paths as `decomposition` took them, if they differ."""
    decomposition: Decomposition | None = None
    types: Types | None = None
    """The types of the paths that `decomposition` took."""
    mixture: MarkovMixture | None = None
    regression: StateRegression | None = None
    chain: MarkovChain | None = None
    passage: FirstPassage | None = None
    prediction: Prediction | None = None
    forecast: Forecast | None = None
    log: Log | None = None
    speeds: Speeds | None = None
    """How long each group's cases take, with which the page opens."""
    estimate: AalenJohansen | None = None
    simultaneous: bool = False
    """Whether the bands of an encoding hold each state's whole curve."""
    n_paths: int | None = None
    """The size of the whole stream, if no model tells it."""
    remarks: tuple[str, ...] = ()
    """Further findings."""
