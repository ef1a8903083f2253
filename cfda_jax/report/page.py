"""Puts the sections on one page."""

from importlib.resources import files

import jinja2
import numpy as np
import pandas as pd

from cfda_jax import __version__
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.style import detached_figures
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import Skill
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report import chain as chained
from cfda_jax.report import findings, sections
from cfda_jax.report import prediction as predicted
from cfda_jax.report.distinct import close_to_next, is_distinct
from cfda_jax.report.log import Log
from cfda_jax.report.log import section as log_section


def render(
    title: str,
    command: str,
    warnings: list[str],
    paths: Trajectories,
    encoded: Trajectories | None = None,
    model: Decomposition | None = None,
    ward: Ward | None = None,
    mixture: MarkovMixture | None = None,
    regression: StateRegression | None = None,
    chain: MarkovChain | None = None,
    simultaneous: bool = False,
    n_paths: int | None = None,
    prediction: tuple[Predictor, str, Skill] | None = None,
    passage: tuple[str, pd.DataFrame] | None = None,
    log: Log | None = None,
    estimate: AalenJohansen | None = None,
) -> str:
    """`encoded` are the paths as `model` took them, if they differ from `paths`. `n_paths` counts a whole stream."""
    encoded = paths if encoded is None else encoded
    fitted = model or mixture or regression or chain or (prediction[0] if prediction else None)
    said = [findings.cohort(findings.readable(paths), fitted.n_paths_ if fitted else n_paths or len(paths))]
    if log is not None:
        is_windowed = log.paths._records is not paths._records
        said = log.findings() + [f"That is the whole log. In the section Data, {said[0]}"] * is_windowed
    with detached_figures():
        at_visits = any(own is not None and own.observation == "visits" for own in (chain, mixture))
        parts = {} if log is None else {"Workflow": list(log_section(log))}
        parts["Data"] = list(sections.cohort(paths, at_visits, estimate))
        if model is not None:
            scores = np.asarray(model.transform(encoded))
            close = close_to_next(model, encoded, scores)
            parts["Components"] = list(sections.components(model, encoded, scores, simultaneous, is_distinct(close)))
            said += findings.strata(model.loss_strata_)
            said += findings.components(model, sections.SHOWN_COMPONENTS, close)
            if ward is not None:
                parts["Clusters"] = list(sections.ward_clusters(ward, encoded))
                said += findings.clusters(ward, scores[:, : ward.n_features_in_], ward.labels_, encoded)
        if mixture is not None:
            members = Trajectories(complete_cases(paths._records, mixture.membership))
            parts["Mixture"] = list(sections.mixture_clusters(mixture, members, labels := mixture.predict(members)))
            said += findings.clusters(mixture, members, labels, members)
            said += findings.membership(mixture) if mixture._membership else ()
        if regression is not None:
            parts["Comparison"] = list(sections.regression(regression))
            said += findings.strata(regression.loss_strata_)
            said += findings.regression(regression)
        if prediction is not None:
            parts["Prediction"] = list(predicted.section(*prediction))
            said += predicted.findings(*prediction)
        if chain is not None:
            parts["Chain"] = list(chained.section(chain, paths, passage))
            said += chained.findings(chain)
    template = jinja2.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    notes = [note for note in paths.notes if note not in warnings]
    notes += [f"For the components only: {note}" for note in encoded.notes[len(paths.notes) :]]
    return template.render(
        title=title, command=command, findings=said, notes=notes, warnings=warnings, parts=parts, version=__version__
    )
