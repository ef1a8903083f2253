"""Results as labelled tables."""

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import States
from cfda_jax.data.labels import label_index


def by_time(values: np.ndarray, times: np.ndarray, states: States) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(times, name="time"), label_index(states))


def by_jump(values: np.ndarray, states: States) -> pd.DataFrame:
    return pd.DataFrame(values, label_index(states, "from"), label_index(states, "to"))
