"""Puts the sections on one page."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from cfda_jax import __version__
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.errors import revealed, withheld
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.markov.observation import EXACT, Observation
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.style import detached_figures
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import Skill
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report import chain as chained
from cfda_jax.report import clusters, comparison, findings, sections, taken
from cfda_jax.report import prediction as predicted
from cfda_jax.report.blocks import Block
from cfda_jax.report.distinct import close_to_next, is_distinct
from cfda_jax.report.log import Log
from cfda_jax.report.log import section as log_section
from cfda_jax.report.privacy import are_tiny, personal_covariates, without_levels


@dataclass
class Content:
    """What a command has found."""

    paths: Trajectories
    encoded: Trajectories | None = None
    """The paths as `model` took them, if they differ."""
    model: Decomposition | None = None
    ward: Ward | None = None
    mixture: MarkovMixture | None = None
    regression: StateRegression | None = None
    chain: MarkovChain | None = None
    simultaneous: bool = False
    n_paths: int | None = None
    """Of a whole stream."""
    prediction: tuple[Predictor, str, Skill] | None = None
    passage: tuple[str, pd.DataFrame] | None = None
    log: Log | None = None
    estimate: AalenJohansen | None = None
    remarks: tuple[str, ...] = ()
    show_ids: bool = False

    @property
    def encoded_paths(self) -> Trajectories:
        return self.paths if self.encoded is None else self.encoded

    @property
    def _observation(self) -> Observation:
        markov_model = self.chain or self.mixture
        return EXACT if markov_model is None else markov_model.observation_scheme_

    @cached_property
    def _scores(self) -> np.ndarray:
        assert self.model is not None
        return np.asarray(self.model.transform(self.encoded_paths))

    @cached_property
    def _close(self) -> np.ndarray:
        assert self.model is not None
        return close_to_next(self.model, self.encoded_paths, self._scores)

    @cached_property
    def _members(self) -> tuple[Trajectories, np.ndarray]:
        """Those whom the mixture takes, and their clusters."""
        assert self.mixture is not None
        members = Trajectories(complete_cases(records_as_read(self.paths), self.mixture.membership))
        return members, self.mixture.predict(members)

    def _are_outside_tiny_clusters(self) -> np.ndarray:
        if self.ward is None:
            return np.ones(len(self.encoded_paths), bool)
        return ~are_tiny(self.ward.labels_, self.encoded_paths)[self.ward.labels_]

    def _of_cohort(self) -> Iterator[str]:
        fitted = self.model or self.mixture or self.regression or self.chain or (self.prediction or [None])[0]
        n_paths = fitted.n_paths_ if fitted else self.n_paths or len(self.paths)
        text = findings.cohort(self.paths, n_paths, self._observation.at_visits)
        if self.log is None:
            yield text
            return
        yield from self.log.findings()
        if records_as_read(self.log.paths) is not records_as_read(self.paths):
            yield f"That is the whole log. In the section Data, {text}"

    def findings(self) -> Iterator[str]:
        yield from self._of_cohort()
        if self.estimate is not None:
            yield from findings.strata(self.estimate.loss_strata_, self.paths)
            yield from taken.of_losses(self.estimate.losses_)
        if self.model is not None:
            yield from findings.strata(self.model.loss_strata_, self.paths)
            yield from findings.components(self.model, sections.SHOWN_COMPONENTS, self._close)
            if self.ward is not None:
                yield from clusters.of_ward(self.ward, self.model, self.encoded_paths, self._scores, self.show_ids)
        if self.mixture is not None:
            yield " ".join([*taken.of_observation(self.mixture), *taken.of_law(self.mixture)])
            yield from clusters.of_mixture(self.mixture, *self._members, self.show_ids)
            yield from taken.of_errors(self.mixture)
            yield from taken.of_unit(self.mixture.unit_)
        if self.regression is not None:
            yield from findings.strata(self.regression.loss_strata_, self.paths)
            yield from comparison.findings(self.regression, self.paths)
            yield from taken.of_unit(self.regression.unit_)
        if self.prediction is not None:
            yield from findings.strata(self.prediction[0].loss_strata_, self.paths)
            yield from predicted.findings(*self.prediction)
        if self.chain is not None:
            yield from chained.findings(self.chain, self.paths)
        yield from self.remarks

    def sections(self) -> Iterator[tuple[str, Iterator[Block]]]:
        if self.log is not None:
            yield "Workflow", log_section(self.log)
        yield "Data", sections.cohort(self.paths, self._observation, self.estimate)
        if self.model is not None:
            shown = self.model, self.encoded_paths, self._scores, self.simultaneous, is_distinct(self._close)
            yield "Components", sections.components(*shown, self._are_outside_tiny_clusters())
            if self.ward is not None:
                yield "Clusters", sections.ward_clusters(self.ward, self.encoded_paths)
        if self.mixture is not None:
            yield "Mixture", sections.mixture_clusters(self.mixture, *self._members)
        if self.regression is not None:
            yield "Comparison", comparison.section(self.regression, self.paths)
        if self.prediction is not None:
            yield "Prediction", predicted.section(*self.prediction)
        if self.chain is not None:
            yield "Chain", chained.section(self.chain, self.paths, self.passage)


def render(title: str, command: str, warnings: list[str], *found: Any, **named: Any) -> str:
    """The further arguments are those of `Content`."""
    content = Content(*found, **named)
    with detached_figures(content.show_ids):
        said = list(content.findings())
        parts = {name: list(blocks) for name, blocks in content.sections()}
    personal = personal_covariates(content.paths)

    def redact(value: object) -> str:
        return revealed(str(value)) if content.show_ids else without_levels(withheld(str(value)), personal)

    # Every text on the page goes through `finalize`.
    environment = jinja2.Environment(autoescape=True, finalize=redact)
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    notes = [note for note in content.paths.notes if note not in warnings]
    notes += [f"For the components only: {note}" for note in content.encoded_paths.notes[len(content.paths.notes) :]]
    return template.render(
        title=title,
        command=command,
        findings=said,
        notes=notes,
        warnings=warnings,
        parts=parts,
        version=__version__,
        show_ids=content.show_ids,
    )
