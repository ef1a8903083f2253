"""The page: the order of its findings and sections, and the withholding of ids from all its text."""

from collections.abc import Iterator
from functools import cached_property, partial

import jinja2
import matplotlib
import numpy as np

from cfda_jax import __version__
from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.errors import revealed, withheld
from cfda_jax.markov.observation import EXACT, Observation
from cfda_jax.plot.style import detached_figures
from cfda_jax.report import (
    chain,
    choices,
    cohort,
    comparison,
    components,
    forecast,
    mixture,
    prediction,
    type_evidence,
    typology,
    workflow,
)
from cfda_jax.report.blocks import Block, wait_for_pictures
from cfda_jax.report.clusters import Labels
from cfda_jax.report.content import Content
from cfda_jax.report.distinct import ComponentMask, Scores, are_distinct, close_to_next
from cfda_jax.report.privacy import personal_covariates, without_levels


class Report:
    """The findings and the sections on a command's content. What both need is computed once."""

    def __init__(self, content: Content, show_ids: bool = False) -> None:
        self._content = content
        self._show_ids = show_ids
        self._encoded = content.paths if content.encoded is None else content.encoded

    def findings(self) -> Iterator[str]:
        """Yield all that the page states, in its order."""
        yield from self.type_descriptions
        yield from self._membership_findings
        yield from self._type_evidence
        yield from self.other_findings()

    @cached_property
    def type_descriptions(self) -> list[str]:
        """The paragraphs with which a page on types opens."""
        types = self._content.types
        return [] if types is None else list(typology.descriptions(types, self._show_ids))

    def type_blocks(self) -> Iterator[Block]:
        """Yield the pictures and tables that follow these paragraphs, with their findings."""
        types = self._content.types
        if types is not None:
            yield from typology.blocks(types, self._show_ids)
            yield from typology.membership_blocks(types, self._membership_findings, self._show_ids)
            yield from type_evidence.blocks(types, self._type_evidence)

    def other_findings(self) -> Iterator[str]:
        """Yield the paragraphs that follow the types, and with which any other page opens."""
        content = self._content
        if content.forecast is not None:
            yield from forecast.findings(content.forecast)
            return
        paths = content.paths
        if content.speeds is not None:
            yield from content.speeds.findings()
        yield from self._cohort_findings()
        if content.estimate is not None:
            yield from choices.loss_strata(content.estimate.loss_strata_, paths)
            yield from choices.losses(content.estimate.losses_)
        if content.decomposition is not None:
            decomposition = content.decomposition
            yield from choices.loss_strata(decomposition.loss_strata_, paths)
            yield from components.findings(decomposition, components.N_SHOWN_COMPONENTS, self._is_close_to_next)
        if content.mixture is not None:
            yield " ".join([*choices.observation(content.mixture), *choices.sojourn_law(content.mixture)])
            yield from mixture.findings(content.mixture, self._mixture_paths, self._mixture_labels, self._show_ids)
            yield from choices.standard_errors(content.mixture)
            yield from choices.design_unit(content.mixture.unit_)
        if content.regression is not None:
            yield from choices.loss_strata(content.regression.loss_strata_, paths)
            yield from comparison.findings(content.regression, paths)
            yield from choices.design_unit(content.regression.unit_)
        if content.prediction is not None:
            yield from choices.loss_strata(content.prediction.model.loss_strata_, paths)
            yield from prediction.findings(*content.prediction)
        if content.chain is not None:
            yield from chain.findings(content.chain, paths, content.passage)
        yield from content.remarks

    def sections(self) -> Iterator[tuple[str, Iterator[Block]]]:
        """Yield each section's heading with its blocks."""
        content = self._content
        if content.forecast is not None:
            yield "Forecast", forecast.section(content.forecast)
            return
        if content.speeds is not None:
            yield "Time until done", workflow.speed_tables(content.speeds)
        if content.log is not None:
            yield "Workflow", workflow.section(content.log)
            if content.log.calendar.table is not None:
                yield "Calendar", content.log.calendar.section()
        yield "Data", cohort.section(content.paths, self._observation, content.estimate)
        if content.decomposition is not None:
            blocks = components.section(
                content.decomposition,
                self._encoded,
                self._scores,
                simultaneous=content.simultaneous,
                is_distinct=are_distinct(self._is_close_to_next),
                may_be_shown=self._are_outside_tiny_clusters(),
            )
            yield "Components", blocks
        if content.mixture is not None:
            yield "Mixture", mixture.section(content.mixture, self._mixture_paths, self._mixture_labels)
        if content.regression is not None:
            yield "Comparison", comparison.section(content.regression, content.paths)
        if content.prediction is not None:
            yield "Prediction", prediction.section(*content.prediction)
        if content.chain is not None:
            yield "Chain", chain.section(content.chain, content.paths, content.passage)

    def notes(self, warnings: list[str]) -> list[str]:
        """List what was read, assumed or dropped, except for what the page already has among its warnings."""
        cohort_notes = self._content.paths.notes
        notes = [note for note in cohort_notes if note not in warnings]
        for note in self._encoded.notes[len(cohort_notes) :]:
            notes.append(f"For the components only: {note}")
        return notes

    def _cohort_findings(self) -> Iterator[str]:
        paths = self._content.paths
        log = self._content.log
        finding = cohort.finding(paths, self._n_analysed(), self._observation.at_visits)
        if log is None:
            yield finding
            return
        yield from log.findings()
        has_window = records_as_read(paths) is not records_as_read(log.paths)
        if has_window:
            yield f"That is the whole log. In the section Data, {finding}"

    def _n_analysed(self) -> int:
        """Count the paths that were analysed. A model may have dropped some, or have seen a whole stream."""
        content = self._content
        for model in (content.decomposition, content.mixture, content.regression, content.chain):
            if model is not None:
                return model.n_paths_
        if content.prediction is not None:
            return content.prediction.model.n_paths_
        return content.n_paths or len(content.paths)

    def _are_outside_tiny_clusters(self) -> np.ndarray:
        types = self._content.types
        if types is None:
            return np.ones(len(self._encoded), bool)
        return ~np.isin(types.labels, types.table.index.drop(types.shown_types))

    @cached_property
    def _membership_findings(self) -> list[str]:
        types = self._content.types
        return [] if types is None else list(typology.membership_findings(types))

    @cached_property
    def _type_evidence(self) -> list[str]:
        content = self._content
        if content.types is None:
            return []
        assert content.decomposition is not None
        return list(type_evidence.findings(content.types, content.decomposition, self._scores))

    @property
    def _observation(self) -> Observation:
        markov_model = self._content.chain or self._content.mixture
        return EXACT if markov_model is None else markov_model.observation_scheme_

    @cached_property
    def _scores(self) -> Scores:
        assert self._content.decomposition is not None
        return np.asarray(self._content.decomposition.transform(self._encoded))

    @cached_property
    def _is_close_to_next(self) -> ComponentMask:
        assert self._content.decomposition is not None
        return close_to_next(self._content.decomposition, self._encoded, self._scores)

    @cached_property
    def _mixture_paths(self) -> Trajectories:
        """The individuals who have the covariates of the mixture's membership."""
        assert self._content.mixture is not None
        return Trajectories(complete_cases(records_as_read(self._content.paths), self._content.mixture.membership))

    @cached_property
    def _mixture_labels(self) -> Labels:
        assert self._content.mixture is not None
        return self._content.mixture.predict(self._mixture_paths)


def _redacted(value: object, personal: list[str], show_ids: bool) -> str:
    """Give a value's text without the ids in it and without the levels of the `personal` covariates, unless asked."""
    if show_ids:
        return revealed(str(value))
    return without_levels(withheld(str(value)), personal)


def render(title: str, command: str, warnings: list[str], content: Content, show_ids: bool = False) -> str:
    """Give the report as HTML. The page also lists what the caller adds to `warnings` while it is being made."""
    report = Report(content, show_ids)
    # The page scales its pictures, so fitting the letters to pixels would only take time.
    with detached_figures(show_ids), matplotlib.rc_context({"text.hinting": "no_hinting"}):
        type_descriptions = report.type_descriptions
        type_blocks = list(report.type_blocks())
        sections = {heading: list(blocks) for heading, blocks in report.sections()}
        # These come last, since the pictures are painted while their resamples are fitted.
        findings = list(report.other_findings())
        wait_for_pictures()

    # Every text on the page goes through `finalize`.
    redact = partial(_redacted, personal=personal_covariates(content.paths), show_ids=show_ids)
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True, finalize=redact)
    template = environment.get_template("page.html")
    return template.render(
        title=title,
        command=command,
        type_descriptions=type_descriptions,
        type_blocks=type_blocks,
        findings=findings,
        notes=report.notes(warnings),
        warnings=warnings,
        sections=sections,
        version=__version__,
        show_ids=show_ids,
    )
