"""Files that would take far more memory than their size says, each read in a process of its own with a cap."""

import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.feather
import pyarrow.parquet
import pytest
from support import text_of

import cfda_jax as cf
from cfda_jax.data import limits

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the cap and the gauge are Linux's")]
CAPPED = """
import re, resource, sys, warnings
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
import cfda_jax as cf
read, scan = cf.read, cf.scan
peak = lambda: int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) << 10
before = peak()
try:
    print(sum(map(len, scan(sys.argv[1]))) if sys.argv[2:] else len(read(sys.argv[1])))
except cf.DataError as error:
    print(error)
print(peak() - before)
"""
MIB = 1 << 20


def capped(path, *streamed):
    """What reading says, and the memory that it adds."""
    *said, peak = subprocess.check_output([sys.executable, "-c", CAPPED, path, *streamed], text=True).splitlines()
    return "".join(said), int(peak)


def events(n_rows):
    rows = np.arange(n_rows)
    return {"id": rows // 4, "time": rows % 4 * 1.25, "state": np.array(["ill", "well", "gone"])[rows % 3]}


def test_a_csv_takes_no_more_than_its_limit_counts(tmp_path, monkeypatch):
    pyarrow.csv.write_csv(
        pa.table(events(6_000_000) | {"note": ["seen by the night shift"] * 6_000_000}), tmp_path / "x"
    )
    said, peak = capped(tmp_path / "x")
    assert said == "1500000"
    assert peak < 4 * (tmp_path / "x").stat().st_size
    monkeypatch.setattr(limits, "physical_memory", lambda: int(1.6 * peak))
    with pytest.raises(cf.DataError, match=r"would take .* cf\.scan"):
        cf.read(tmp_path / "x")


def test_a_gzip_file_past_the_limit_is_refused_before_it_is_held(tmp_path):
    rows = pd.DataFrame(events(500_000)).to_csv(index=False, header=False).encode()
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"id,time,state\n") + gzip.compress(rows, 1) * 300)
    said, peak = capped(tmp_path / "x.gz")
    assert "cf.scan" in said
    assert peak < 500 * MIB


@pytest.mark.parametrize("has_dictionary", [True, False])
def test_a_parquet_column_without_a_role_is_not_loaded(tmp_path, has_dictionary):
    # In the one file 12 GiB, and in the other 0.75.
    n_rows = 12_288 if has_dictionary else 768
    text = pa.DictionaryArray.from_arrays(np.zeros(n_rows, np.int32), ["x" * (MIB - 99)])
    table = pa.table(events(n_rows) | {"letter": text})
    settings = {"store_schema": False, "compression": "zstd", "use_dictionary": has_dictionary, "write_batch_size": 64}
    pyarrow.parquet.write_table(table, tmp_path / "x", **settings)
    for streamed in ((), ("streamed",)):
        said, peak = capped(tmp_path / "x", *streamed)
        assert said == str(n_rows // 4)
        assert peak < 200 * MIB


def test_a_parquet_column_with_a_role_counts_as_it_unfolds(tmp_path):
    text = pa.DictionaryArray.from_arrays(np.zeros(12_288, np.int32), ["x" * (MIB - 99)])
    pyarrow.parquet.write_table(pa.table(events(12_288) | {"state": text}), tmp_path / "x", store_schema=False)
    said, peak = capped(tmp_path / "x")
    assert "would take 30.0 GiB" in said
    assert peak < 200 * MIB


@pytest.mark.parametrize("kind", ["parquet", "feather", "csv"])
def test_a_large_file_gives_what_its_used_columns_give(tmp_path, kind):
    table = pd.DataFrame(events(200_000)).assign(**{"case:arm": lambda own: own["id"] % 2, "note": "x" * 200})
    getattr(table.set_index("id"), f"to_{kind}")(tmp_path / "x")
    paths = cf.read(tmp_path / "x", covariates=["arm"])
    assert text_of(paths[-99:]) == text_of(cf.Trajectories.from_events(table[-396:]))
    assert paths.covariates["arm"].tolist() == [0, 1] * 25_000
    assert "Ignored columns: 'note'." in paths.notes


@pytest.mark.parametrize(
    ("cell", "value", "expected"),
    [("D1048576", " ", "2"), ("D1048576", "x", "id is missing in row 1048576"), ("XFD1048576", "x", "cell XFD1048576")],
)
def test_a_stray_cell_costs_little(tmp_path, cell, value, expected):
    book = openpyxl.Workbook()
    for row in (("id", "time", "state"), (1, 0, "a"), (1, 1, "b"), (2, 0, "a"), (2, 2, "a")):
        book.active.append(row)
    book.active[cell] = value
    book.save(tmp_path / "x.xlsx")
    said, peak = capped(tmp_path / "x.xlsx")
    assert said == expected or (expected in said and len(expected) > 1)
    assert peak < 300 * MIB
