"""Runs in Sequenzo's environment: `sequenzo_peer.py FOLDER COUNT ...` clusters the folder's sequences with CLARA."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sequenzo import SequenceData, clara

N_SAMPLES = 10
SAMPLE_SIZE = 1000

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    counts = list(map(int, sys.argv[2:]))
    table = pd.DataFrame(np.load(folder / "sequences.npy")).rename(columns=str)
    sequences = SequenceData(table, time=list(table.columns), states=np.unique(table).tolist())
    matching = {"method": "OM", "sm": "CONSTANT", "indel": 1}
    result = clara(sequences, R=N_SAMPLES, kvals=counts, sample_size=SAMPLE_SIZE, dist_args=matching)
    np.save(folder / "labels.npy", result["clustering"].to_numpy(int).T)
