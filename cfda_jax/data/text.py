"""One type for columns of text, whatever the release of pandas."""

import numpy as np
import pandas as pd
import pyarrow as pa

# This is "str" from pandas 3 on. Before that, "str" turned a missing cell into the text None or nan.
TEXT = pd.StringDtype("pyarrow_numpy") if pd.__version__.startswith("2.2.") else pd.StringDtype("pyarrow", np.nan)
ARROW_TEXT = dict.fromkeys((pa.string(), pa.large_string()), TEXT).get
"""The `types_mapper` with which Arrow's `to_pandas` gives columns of text this type."""
