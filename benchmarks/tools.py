"""Descriptions, Ward, plots and the whole command, on the simulated letters."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import cfda_jax as cf
from benchmarks.measure import compare, gram, in_grams, in_turn, on_log_time, once, report
from cfda_jax.plot.style import detached_figures
from cfda_jax.report.blocks import picture
from cfda_jax.report.content import Content
from cfda_jax.report.page import render


def command(letters: cf.Trajectories, unit: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        letters.to_events().to_parquet(Path(folder, "letters.parquet"))
        environment = os.environ | {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
        run = partial(subprocess.run, cwd=folder, env=environment, check=True, capture_output=True)
        encode = "encode letters.parquet --log-time --cut 9e7 --components 10 --no-report"
        for name, flags in (("--help", "--help"), ("encode, first run", encode), ("encode, cached kernels", encode)):
            compare(f"cfda-jax {name}", once(partial(run, [sys.executable, "-m", "cfda_jax", *flags.split()])), unit)
        imports = [sys.executable, "-c", "import jax, pandas, sklearn.base"]
        compare("of which importing JAX, pandas and scikit-learn", once(partial(run, imports)), unit)


def main() -> None:
    warnings.simplefilter("ignore", cf.DataWarning)
    letters = cf.simulate.discharge_letters()
    for name in ("summary", "time_spent", "jump_counts", "transition_counts", "state_at", "state_probabilities"):
        arguments = (letters, 100) if name == "state_at" else (letters,)
        in_grams(f"describe.{name}", partial(getattr(cf.describe, name), *arguments), 3, 3)
    paths = on_log_time(letters)
    typologies = {
        "diversity": (),
        "entropy": (np.linspace(0, 18, 101),),
        "representatives": (np.arange(len(paths)) % 4,),
    }
    for name, arguments in typologies.items():
        times = in_turn(
            partial(getattr(cf.describe, name), paths, *arguments), partial(cf.OptimalEncoding(None, 10).fit, paths), 3
        )
        compare(f"describe.{name}, over the encoding's fit", *times, 5, "times")
    encoding, mfpca = cf.OptimalEncoding(None, 10, 20).fit(paths), cf.CategoricalMFPCA(None, 10).fit(paths)
    mixture, scores, ward = (
        cf.MarkovMixture(range(1, 5), "exponential", random_state=0).fit(letters),
        encoding.transform(paths),
        cf.Ward(4),
    )
    in_grams("Ward on 10 scores", lambda: ward.fit(scores), 60, 3)
    plots = dict.fromkeys(("durations", "time_spent", "jump_counts", "state_probabilities"), (letters,))
    plots |= {"paths": (paths, ward.labels_, True), "transition_graph": (letters,), "dendrogram": (ward,)}
    plots |= {"eigenvalues": (encoding,), "scores": (encoding, paths), "encoding": (encoding, 0, True)}
    plots |= {"reconstruction": (encoding, paths), "variation": (mfpca,), "importance": (mfpca,)}
    plots |= {"bic": (mixture,), "cluster_graphs": (mixture,), "sojourns": (mixture, letters)}
    with detached_figures():
        for name, arguments in plots.items():
            draw = partial(getattr(cf.plot, name), *arguments)
            in_grams(f"plot.{name}, rendered", lambda draw=draw: picture("", "", draw()), 30, 3)
    content = Content(letters, encoded=paths, decomposition=encoding, ward=ward, mixture=mixture)
    report("report with all sections", len(render("", "", [], content)) / 1e6, "MB", 5)
    command(letters, gram())


if __name__ == "__main__":
    main()
