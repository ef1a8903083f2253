"""Fitted models as the tables that the commands write."""

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import label_index
from cfda_jax.estimator.component_model import component_names
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.pieces import bin_hazards
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.regression.state_regression import StateRegression

TIMES = 101


def eigenvalues(model: Decomposition) -> pd.DataFrame:
    ratios = model.explained_variance_ratio_
    columns = {"eigenvalue": model.eigenvalues_, "explained_variance_ratio": ratios, "cumulative": ratios.cumsum()}
    table = pd.DataFrame(columns, component_names(model.n_components_))
    return table.join(model.eigenvalue_intervals()) if model.n_bootstrap else table


def times_of(model: Decomposition | StateRegression | Predictor) -> np.ndarray:
    """Each whole time of a short window, or else even times."""
    start, end = model.basis_.window
    whole = start % 1 == end % 1 == 0 and 10 <= end - start < TIMES
    return np.arange(start, end + 1) if whole else np.linspace(start, end, TIMES)


def functions(model: Decomposition, name: str, simultaneous: bool) -> pd.DataFrame:
    return model.component_table(times_of(model), simultaneous=simultaneous).rename(columns={"value": name})


def scores(model: Decomposition, paths: Trajectories) -> pd.DataFrame:
    return pd.DataFrame(np.asarray(model.transform(paths)), paths.ids, model.get_feature_names_out(), copy=False)


def labels(clusters: np.ndarray, paths: Trajectories) -> pd.DataFrame:
    return pd.DataFrame({"cluster": clusters}, paths.ids)


def mixture_parameters(model: MarkovMixture) -> pd.DataFrame:
    """A row per cluster and state."""
    keys = pd.MultiIndex.from_product([pd.RangeIndex(model.n_clusters_, name="cluster"), label_index(model.states_)])
    columns = {
        "weight": model.weights_.repeat(len(model.states_)),
        "rate": model.rates_.ravel(),
        "shape": np.full(len(keys), np.nan) if model.sojourn_ == PIECEWISE else model.shapes_.ravel(),
        "mean_sojourn": model.mean_sojourns_.ravel(),
    }
    jumps = model.transition_matrices_.reshape(len(keys), -1)
    return pd.DataFrame(
        np.column_stack([*columns.values(), jumps]), keys, [*columns, *(f"to {state}" for state in model.states_)]
    )


def hazards(model: MarkovMixture) -> pd.DataFrame:
    """Of the piecewise law, with a row per cluster, state and bin."""
    starts = model.shapes_.starts
    clusters, codes, bins = np.nonzero(np.isfinite(starts) & (model.rates_[..., None] > 0))
    keys = pd.MultiIndex.from_arrays([pd.Index(clusters, name="cluster"), label_index(model.states_)[codes]])
    ends = np.pad(starts[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)
    hazards = bin_hazards(model.rates_, model.shapes_)[clusters, codes, bins]
    return pd.DataFrame({"from": starts[codes, bins], "to": ends[codes, bins], "hazard": hazards}, keys)


def records(table: pd.DataFrame) -> list[dict[Label, object]]:
    """For JSON, which has no infinity and no NaN."""
    return table.astype(object).where(np.isfinite(table), None).reset_index().to_dict("records")
