"""Results as labelled tables."""

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from cfda_jax.data.aliases import States
from cfda_jax.data.labels import label_index


def by_time(values: Shaped[np.ndarray, "time state"], times: np.ndarray, states: States) -> pd.DataFrame:
    """Label an array that has a row for each time and a column for each state."""
    return pd.DataFrame(values, index=pd.Index(times, name="time"), columns=label_index(states))


def by_jump(values: Shaped[np.ndarray, "from to"], states: States) -> pd.DataFrame:
    """Label a matrix that has a row for the state before a jump and a column for the state after it."""
    return pd.DataFrame(values, index=label_index(states, "from"), columns=label_index(states, "to"))
