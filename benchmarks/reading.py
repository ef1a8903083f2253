"""`cf.read` beside `pandas.read_csv`, on the simulated letters' records."""

import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
import polars as pl

import cfda_jax as cf
from benchmarks.measure import LETTERS, compare, in_turn


def main() -> None:
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for factor, most in ((1, 2), (10, None)):
            table, path = cf.simulate.discharge_letters(factor * LETTERS).to_events(), Path(folder, "letters.csv")
            pl.from_pandas(table.astype({"state": int})).write_csv(path)
            ours, theirs = in_turn(partial(cf.read, path), partial(pd.read_csv, path), 11 if factor == 1 else 3)
            compare(f"read {len(table):,} records, over pandas' {theirs:.2f} s", ours, theirs, most, "times")
            seconds.append(ours)
    compare("ten times the records, over once", seconds[1], seconds[0], 12, "times")


if __name__ == "__main__":
    main()
