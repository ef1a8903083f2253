"""MFPCA of simulated curves beside FDApy 1.0.3, which needs NumPy 1 and so gets an environment of its own."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import cfda_jax as cf
from benchmarks.measure import compare, once, report, warm
from benchmarks.peers import peer_python

COMPONENTS = 5


def peer(values: np.ndarray) -> dict:
    python = peer_python("fdapy", "FDApy==1.0.3", "numpy<2")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "values.npy"), values)
        command = [python, Path(__file__).with_name("fdapy_peer.py"), path, str(COMPONENTS)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    grid = np.linspace(0, 1, 100)
    own = np.array([cf.curves.karhunen_loeve(2000, grid, "wiener", random_state=seed).values for seed in range(9)])
    values = own[1:] + own[0]
    data, model = [cf.curves.DenseCurves(part, grid) for part in values], cf.curves.MFPCA(COMPONENTS, COMPONENTS)
    cold, ours, theirs = once(lambda: model.fit(data)), warm(lambda: model.fit(data)), peer(values)
    compare("MFPCA, 2,000 x 8 x 100, cold, over FDApy's", cold, theirs["seconds"], unit="times")
    compare(f"the same, warm, over FDApy's {theirs['seconds']:.1f} s", ours, theirs["seconds"], 0.05, "times")
    report(
        "largest difference in 5 eigenvalues",
        100 * np.abs(model.eigenvalues_ / theirs["eigenvalues"] - 1).max(),
        "%",
        1,
    )


if __name__ == "__main__":
    main()
