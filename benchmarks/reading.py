"""`cf.read` beside `pandas.read_csv`, on the simulated letters' records."""

import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
import polars as pl

import cfda_jax as cf
from benchmarks.measure import LETTERS, compare, in_turn


def main() -> None:
    reads = []
    with tempfile.TemporaryDirectory() as folder:
        for factor, most in ((1, 2), (10, None)):
            table, path = cf.simulate.discharge_letters(factor * LETTERS).to_events(), Path(folder, f"{factor}.csv")
            pl.from_pandas(table.astype({"state": int})).write_csv(path)
            reads.append(partial(cf.read, path))
            ours, theirs = in_turn(reads[-1], partial(pd.read_csv, path), 11 if factor == 1 else 3)
            compare(f"read {len(table):,} records, over pandas' {theirs:.2f} s", ours, theirs, most, "times")
        compare("ten times the records, over once", *in_turn(reads[1], reads[0], 5), 12, "times")


if __name__ == "__main__":
    main()
