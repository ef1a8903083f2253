"""Puts the sections on one page."""

from importlib.resources import files

import jinja2
import numpy as np

from cfda_jax import __version__
from cfda_jax.clustering.ward import Ward
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.data.trajectories import Trajectories
from cfda_jax.markov.mixture import MarkovMixture
from cfda_jax.plot.style import detached_figures
from cfda_jax.report import sections


def render(
    title: str,
    command: str,
    warnings: list[str],
    paths: Trajectories,
    encoded: Trajectories | None = None,
    model: Decomposition | None = None,
    ward: Ward | None = None,
    mixture: MarkovMixture | None = None,
) -> str:
    """`encoded` are the paths as `model` took them, if they differ from `paths`."""
    encoded = paths if encoded is None else encoded
    with detached_figures():
        parts = {"Data": list(sections.cohort(paths))}
        if model is not None:
            parts["Components"] = list(sections.components(model, encoded, np.asarray(model.transform(encoded))))
        if ward is not None:
            parts["Clusters"] = list(sections.ward_clusters(ward, encoded))
        if mixture is not None:
            parts["Mixture"] = list(sections.mixture_clusters(mixture, paths))
    template = jinja2.Environment(autoescape=True).from_string(
        files(__package__).joinpath("page.html").read_text("utf-8")
    )
    notes = [note for note in paths.notes if note not in warnings]
    notes += [f"For the components only: {note}" for note in encoded.notes[len(paths.notes) :]]
    return template.render(
        title=title, command=command, notes=notes, warnings=warnings, parts=parts, version=__version__
    )
