"""Each format is read as its own documents say, whole or streamed."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import re
import subprocess
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest
import rdata
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from support import offered, text_of

import cfda_jax as cf
from cfda_jax.data import limits
from cfda_jax.io.formats.cells import split_table, whole_rows

pytestmark = pytest.mark.filterwarnings("error")
EVENTS = "id,time,state\n1,0,b\n1,2,été\n"
PATH = "0 b, 2 été"


def scan_one(path, **options):
    (paths,) = cf.scan(path, **options)
    return paths


both_ways = pytest.mark.parametrize("read", [cf.read, scan_one], ids=["read", "scan"])


@pytest.fixture
def file(tmp_path):
    def write(content, name="x.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(("encoding", "row"), [("cp1252", 3), ("utf-16", 1), ("utf-16-le", 1), ("utf-16-be", 1)])
def test_text_that_is_not_utf8_is_refused_with_the_call_that_reads_it(file, encoding, row):
    path = file((EVENTS if row == 3 else EVENTS.replace("été", "ete")).encode(encoding))
    for read in (cf.read, scan_one):
        with pytest.raises(cf.DataError, match=f"Row {row} .*not UTF-8.*encoding=.*cp1252.*utf-16"):
            read(path)
    (paths,) = offered(cf.read, path)
    assert text_of(paths) == (PATH if row == 3 else "0 b, 2 ete")


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, bytes])
def test_the_content_tells_the_compression_and_no_program_is_started(file, monkeypatch, pack):
    monkeypatch.setattr(subprocess, "Popen", lambda *args, **kwargs: pytest.fail("A program was started."))
    assert text_of(cf.read(file(pack(EVENTS.encode()), "x.csv.gz"))) == PATH


@pytest.mark.parametrize("sep", [",", ";", " "])
def test_ragged_and_quoted_text_is_split_as_the_csv_module_splits_it(sep):
    rng = np.random.default_rng(0)
    cells = ["a", '5"', '"b, ;c"', ' "d;,"', '"e\n""f"""', '""', " g"]
    lines = [sep.join(rng.choice(cells, rng.integers(0, 5))) for _ in range(300)]
    text = "\n".join(lines) + "\n"
    expected = [
        row + [""] * (4 - len(row)) for row in csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    ]
    blocks = (text[start : start + 97].encode() for start in range(0, len(text), 97))
    table = pa.concat_tables(split_table(piece, sep, 4, 0, 1) for piece in whole_rows(blocks, sep))
    assert table.to_pandas().to_numpy().tolist() == expected


@both_ways
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('Ward "3\n\nid,time,state\n1,0,"a\nb"\n\n1,1\n1,2,c,d\n', "Row 7 has 4 cells for 3 columns"),
        ('id,time,state\n1,0,"a\nb"\n1,1,"b\n1,2,c\n', "Row 3 opens a quote"),
        ('"Two\nlines"\n\nid,time,state\n1,0\n1,soon,b\n', "'soon' in row 5"),
    ],
)
def test_refusals_count_rows_as_a_spreadsheet_does(file, read, text, message):
    with pytest.raises(cf.DataError, match=message):
        read(file(text))


def test_runs_of_spaces_separate_once(file):
    assert text_of(cf.read(file('  id   time  state \r\n   1      0  "b  c"\r\n   1      2  d  \r\n'))) == "0 b  c, 2 d"


@both_ways
@pytest.mark.parametrize("header", ["", "stage\n", "Hypnogram\n", "Night 2\n\nSleep stage\n"])
@pytest.mark.parametrize("stages", [("W", "N1", "REM"), (0, 1, 5), ("Sleep stage W", "Sleep stage 1", "Non-REM")])
def test_a_hypnogram_has_one_epoch_on_each_line(file, read, header, stages):
    lines = "".join(f"{stage}\n" * count for stage, count in zip(stages, (1, 4, 3), strict=True))
    spent = cf.describe.time_spent(read(file(header + lines + "\n")))
    assert spent[list(stages)].to_numpy().tolist() == [[1, 4, 3]]


def test_one_column_of_other_labels_is_asked_about_and_sequences_stay(file):
    without_header, with_header = offered(cf.read, file("rest\nwalk\nwalk\nrun\n"))
    assert (without_header.durations.tolist(), with_header.durations.tolist()) == ([4], [3])
    assert len(cf.read(file("state\nA-B-B\nB-B-A\nA-A-B\n"))) == 3


def workbook(path, rows, number_format=None, **settings):
    book = openpyxl.Workbook(iso_dates=settings.get("iso_dates", False))
    book.epoch = settings.get("epoch", book.epoch)
    for row in [("id", "time", "state"), *rows]:
        book.active.append(row)
    if number_format:
        for cell in book.active["B"][1:]:
            cell.number_format = number_format
    book.save(path / "x.xlsx")
    return path / "x.xlsx"


def test_a_workbook_may_count_its_days_from_1904(tmp_path):
    serials = workbook(tmp_path, [(1, 43834, "a"), (1, 43836, "b")], epoch=CALENDAR_MAC_1904)
    assert cf.read(serials, time_format="excel").began.tolist() == [pd.Timestamp("2024-01-05")]
    clocks = workbook(tmp_path, [(1, 0.5, "a"), (1, 1.25, "b")], "h:mm:ss", epoch=CALENDAR_MAC_1904)
    assert cf.read(clocks, unit="hours").durations.tolist() == [18]


def test_dates_up_to_1900_are_dates(tmp_path):
    rows = [(1, datetime.date(1899, 1, 15), "a"), (1, datetime.date(1900, 1, 15), "b")]
    assert text_of(cf.read(workbook(tmp_path, rows, iso_dates=True), unit="days")) == "0 a, 365 b"


def test_a_stray_cell_is_found_whatever_extent_the_sheet_states(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path, [(1, 0, "a")]))
    book.active["XFD1030"] = "x"
    book.save(tmp_path / "x.xlsx")
    with zipfile.ZipFile(tmp_path / "x.xlsx") as right, zipfile.ZipFile(tmp_path / "y.xlsx", "w") as wrong:
        for name in right.namelist():
            wrong.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1:A1"', right.read(name)))
    with pytest.raises(cf.DataError, match="cell XFD1030"):
        cf.read(tmp_path / "y.xlsx")


@pytest.mark.parametrize("names", [("case_id", "timestamp", "activity"), ("Patient", "Day", "Status")])
def test_notes_beside_the_data_are_passed_over_and_two_tables_are_asked_about(tmp_path, names):
    log = pd.DataFrame([(1, "2024-03-01", "New"), (1, "2024-03-02", "Closed")], columns=names)
    with pd.ExcelWriter(path := tmp_path / "x.xlsx") as book:
        pd.DataFrame({"Notes": ["Exported by the help desk"]}).to_excel(book, sheet_name="Read me", index=False)
        log.to_excel(book, sheet_name="Log", index=False)
    assert text_of(cf.read(path, unit="days")) == "0 New, 1 Closed"
    with pd.ExcelWriter(path, mode="a") as book:
        log.replace("New", "Open").to_excel(book, sheet_name="Later", index=False)
    assert [paths.states for paths in offered(cf.read, path)] == [("Closed", "New"), ("Closed", "Open")]


def ods(folder, *rows):
    space, media = "urn:oasis:names:tc:opendocument:xmlns", "application/vnd.oasis.opendocument.spreadsheet"
    names = " ".join(f'xmlns:{name}="{space}:{name}:1.0"' for name in ("office", "table", "text"))
    names += ' xmlns:calcext="urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0"'
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in (ods_cells("id", "time", "state"), *rows))
    sheet = f'<office:spreadsheet><table:table table:name="data">{body}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(folder / "x.ods", "w") as book:
        book.writestr("mimetype", media)
        book.writestr("META-INF/manifest.xml", f'<manifest:manifest xmlns:manifest="{space}:manifest:1.0"/>')
        content = f"<office:document-content {names}><office:body>{sheet}</office:body></office:document-content>"
        book.writestr("content.xml", content)
    return folder / "x.ods"


def ods_cells(*texts, more=""):
    cell = '<table:table-cell office:value-type="string" {}><text:p>{}</text:p></table:table-cell>'
    return "".join(cell.format(more, text) for text in texts)


def test_an_ods_sheet_has_merged_cells_clocks_errors_and_strays(tmp_path):
    clock = '<table:table-cell office:value-type="time" office:time-value="PT{}H00M00S"/>'
    merged = ods_cells(1, more='table:number-rows-spanned="2"') + clock.format(12) + ods_cells("a")
    covered = "<table:covered-table-cell/>" + clock.format(30) + ods_cells("b")
    assert cf.read(ods(tmp_path, merged, covered), unit="hours").durations.tolist() == [18]
    error = ods_cells(1) + ods_cells("#DIV/0!", more='office:string-value="" calcext:value-type="error"')
    with pytest.raises(cf.DataError, match=r"#DIV/0!.*row 3"):
        cf.read(ods(tmp_path, ods_cells(1, 0, "a"), error + ods_cells("b")))
    far = '<table:table-cell table:number-columns-repeated="16000"/>' + ods_cells("x")
    with pytest.raises(cf.DataError, match="nearly all empty"):
        cf.read(ods(tmp_path, *[""] * 1100, far))


def test_a_zip_is_called_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w") as archive:
        archive.writestr("log.xes", "<log/>")
    with pytest.raises(cf.DataError, match=r"zip archive of 'log\.xes'.*Unpack"):
        cf.read(tmp_path / "x.zip")


@both_ways
@pytest.mark.parametrize("write", [pyarrow.parquet.write_table, pyarrow.feather.write_feather])
def test_pandas_index_is_the_id_only_while_it_fits_the_rows(tmp_path, read, write):
    table = pa.Table.from_pandas(pd.DataFrame({"0": list("aab"), "1": "b"}, pd.RangeIndex(101, 104, name="id")))
    write(table, tmp_path / "all")
    write(table.slice(1), tmp_path / "some")
    assert read(tmp_path / "all").ids.tolist() == [101, 102, 103]
    assert read(tmp_path / "some").ids.tolist() == [1, 2]


def test_a_feather_dictionary_counts_once(tmp_path, monkeypatch):
    rows = np.arange(8000)
    ids = pd.Categorical.from_codes(rows // 4, [f"case-{number:031d}" for number in range(2000)])
    pd.DataFrame({"id": ids, "time": rows % 4, "state": "a"}).to_feather(tmp_path / "x", chunksize=40)
    monkeypatch.setattr(limits, "physical_memory", lambda: 1 << 23)
    assert len(cf.read(tmp_path / "x")) == 2000


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("n_cut", [3, 160])
def test_a_cut_transport_file_is_refused(tmp_path, version, n_cut):
    table = pd.DataFrame({"id": np.arange(300) // 3, "time": np.arange(300) % 3.0, "state": list("abc") * 100})
    pyreadstat.write_xport(table, path := tmp_path / "x.xpt", file_format_version=version)
    assert len(cf.read(path)) == 100
    path.write_bytes(path.read_bytes()[:-n_cut])
    with pytest.raises(cf.DataError, match="truncated"):
        cf.read(path)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_unmarked_text_from_r_is_in_the_encoding_that_is_named(tmp_path, dtype):
    table = pd.DataFrame({"id": 1, "time": [0, 2], "state": pd.Series(["b", "xtx"], dtype=dtype)})
    rdata.write_rds(path := tmp_path / "x.rds", table, compression=None)
    marked = b"\x00\x04\x00\x09\x00\x00\x00\x03xtx"
    path.write_bytes(path.read_bytes().replace(marked, b"\x00\x00\x00\x09\x00\x00\x00\x03\xe9t\xe9"))
    with pytest.raises(cf.DataError, match=r"(row|level) 2 is not UTF-8 text; give encoding="):
        cf.read(path)
    assert text_of(cf.read(path, encoding="cp1252")) == PATH


def test_a_saved_model_is_refused_if_it_unpacks_too_far(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "x.cfda", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", " " * (2 << 20))
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 1 << 20)
    with pytest.raises(cf.DataError, match="250 times its own size"):
        cf.load(tmp_path / "x.cfda")
