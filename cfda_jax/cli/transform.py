"""The command `transform`, which applies a saved model to new individuals."""

from argparse import Namespace
from typing import Any

from cfda_jax.cli.chain import write_true_states
from cfda_jax.cli.components import write_scores
from cfda_jax.cli.inputs import Input
from cfda_jax.cli.mixture import write_clusters
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from
from cfda_jax.cli.tables import write_labels
from cfda_jax.clustering.typology import Typology
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.errors import DataError
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import predictions


def run(model: Any, flags: Namespace, source: Input, results: Results) -> None:
    """Write the scores, clusters, predictions or true states that a model gives each path."""
    if not _has_results_by_path(model):
        raise DataError(
            f"{flags.model} holds a {type(model).__name__}, which gives no scores or clusters for paths.",
            "Give a types.cfda, or the model.cfda of encode, mfpca, mixture, predict or chain --misclassification. Or "
            "use this one from Python.",
        )
    dtype_of_fit = model.compute.dtype if model.compute else "float64"
    model.set_params(compute=compute_from(flags, default_dtype=dtype_of_fit))
    n_paths = sum(_write_batch(model, paths, results) for paths in source.batches)
    if not n_paths:
        raise DataError("The files hold no individuals.", "Check --min-duration.")
    results.say(f"{type(model).__name__} applied to {n_paths:,} paths", n_paths=n_paths)


def _has_results_by_path(model: object) -> bool:
    if isinstance(model, MarkovChain):
        return model.misclassification is not None
    return isinstance(model, Decomposition | Typology | MarkovMixture | Predictor)


def _write_batch(
    model: MarkovChain | MarkovMixture | Typology | Decomposition | Predictor, paths: Trajectories, results: Results
) -> int:
    """Write what the model says of each path of a batch, and give the number of these paths."""
    if isinstance(model, MarkovChain):
        return write_true_states(model, paths, results)
    if isinstance(model, MarkovMixture):
        write_clusters(model, paths, results)
    elif isinstance(model, Typology):
        write_labels(model.predict(paths), paths, results)
    elif isinstance(model, Decomposition):
        write_scores(model, paths, results)
    else:
        results.add_rows("predictions.csv", predictions(model, records_of(paths)))
    return len(paths)
