import datetime
import gzip

import numpy as np
import pandas as pd
import pytest
import rdata
from support import reference, text_of

import cfda_jax as cf
from cfda_jax.data import limits
from cfda_jax.data.concatenation import concatenate
from cfda_jax.io.formats.cells import whole_rows

CLEAN = "id,time,state\n1,0,été\n1,1.5,b\n1,4,b\n2,0,b\n2,2.25,été\n"
PATHS = "0 été, 1.5 b, 4 b; 0 b, 2.25 été"
TABLE = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2],
        "time": [0, 1.5, 4, 0, 2.25],
        "state": pd.Categorical(["été", "b", "b", "b", "été"], ["été", "b"]),
    }
)


@pytest.fixture(params=["read", "scan"])
def read(request, tmp_path):
    """Files must give the same whether they are read whole or streamed."""

    def read(content, **options):
        (tmp_path / "x.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        if request.param == "read":
            return cf.read(tmp_path / "x.csv", **options)
        return cf.Trajectories(concatenate([paths._records for paths in cf.scan(tmp_path / "x.csv", **options)]))

    return read


VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("2.25", '"2,25"'),
    "declared separator": "sep=|\n" + CLEAN.replace(",", "|"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": "Export of time, ward 3\nrun 7,,\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2,0", "\n\n,,\n  \n2,0") + "\n\n",
    "names": CLEAN.replace("id,time,state", " ID ,Time,STATE "),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "r csv": TABLE.set_axis(range(1, 6)).to_csv(quoting=2),
    "r table": TABLE.to_csv(sep=" ", index_label=False),
    "extra column": TABLE.assign(note='say "x",\nplease').to_csv(index=False),
    "out of order": TABLE.iloc[[2, 0, 1, 4, 3]].to_csv(index=False),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_ordinary_files_give_what_a_clean_one_does(read, variant):
    paths = read(VARIANTS[variant])
    assert (text_of(paths), paths.ids.tolist(), paths.states) == (PATHS, [1, 2], ("b", "été"))
    assert paths.ids.name == "id"


def test_a_code_page_is_named(read):
    assert text_of(read(CLEAN.encode("cp1252"), encoding="cp1252")) == PATHS
    assert read(CLEAN.replace("été", "łódź").encode("cp1250"), encoding="cp1250").states == ("b", "łódź")


WRITERS = {
    "parquet": lambda path: TABLE.set_index("id").to_parquet(path),
    "feather": TABLE.to_feather,
    "dta": lambda path: TABLE.to_stata(path, version=118),
    "rds": lambda path: rdata.write_rds(path, TABLE),
    "rda": lambda path: rdata.write_rda(path, {"paths": TABLE, "n": 3}),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_typed_formats_keep_their_levels_and_refuse_damage(suffix, tmp_path):
    WRITERS[suffix](path := tmp_path / f"x.{suffix}")
    for paths in (cf.read(path), *cf.scan(path)):
        assert (text_of(paths), paths.states) == (PATHS, ("été", "b"))
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(cf.DataError, match=f"x.{suffix}: "):
        cf.read(path)


def test_a_workbook_with_notes_a_title_and_dates(tmp_path):
    dated = TABLE.assign(time=datetime.datetime(2024, 1, 2) + pd.to_timedelta(TABLE["time"], unit="D"))
    with pd.ExcelWriter(path := tmp_path / "x.xlsx") as book:
        pd.DataFrame({"Read me": ["Exported today"]}).to_excel(book, sheet_name="notes")
        dated.to_excel(book, sheet_name="data", startrow=3, startcol=1, index=False)
    assert text_of(cf.read(path, unit="days")) == PATHS
    with pytest.raises(cf.DataError, match="none is 'other'"):
        cf.read(path, sheet="other")


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("id,start,end,state\n1,0,2,a\n1,3,4,b\n", {}, "0 a, 2 -, 3 b, 4 b"),
        ("id,start,stop,duration,state\n1,1,2,1,a\n", {"window": (0, 3)}, "0 -, 1 a, 2 -, 3 -"),
        ("id,end,duration,state\n1,5,2,a\n", {}, "3 a, 5 a"),
        ("id,duration,state\n1,18h29m34s,a\n1,0:07:20,b\n1,,c\n", {}, "0 a, 66574 b, 67014 c"),
        (
            "id,sex,a15,a16,a17\n1,f,x,y,y\n2,m,,x,y\n3,m,x,,y\n",
            {"missing": ""},
            "15 x, 16 y, 17 y; 16 x, 17 y; 15 x, 16 -, 17 y",
        ),
        ("id,Nov.99,Dec.99,Jan.00\n1,x,x,y\n", {}, "0 x, 2 y"),
        ("id;0,5;1,5\n1;x;y\n", {}, "0.5 x, 1.5 y"),
        ("id,state,time_0.5s,time_1s,time_2s\n1,x,1,0,0\n1,y,0,TRUE,1\n", {}, "0.5 x, 1 y, 2 y"),
        ("id,0,1,2\n1,0.5,3,4\n", {"bins": [0, 1, 9], "labels": ["low", "high"]}, "0 low, 1 high, 2 high"),
        ("Who,When,What\n1,0,a\n1,1,b\n", {"id": "who", "time": "WHEN", "state": "what"}, "0 a, 1 b"),
        ("id,time,state\n1,0,NA\n1,1,None\n", {"states": ["None", "NA"]}, "0 NA, 1 None"),
        ("id,t0,t1,t2\n1,a,b,NA\n", {"missing": "NA"}, "0 a, 1 b"),
    ],
)
def test_layouts(read, content, options, expected):
    assert text_of(read(content, **options)) == expected


def test_labels_stay_as_typed(read):
    paths = read("id,time,state,ward\n007,0,01,x\n007,1,1,x\n7,0,1,y\n", group="ward")
    assert (paths.ids.tolist(), paths.states, paths.groups.tolist()) == (["007", "7"], ("01", "1"), ["x", "y"])
    assert read("id,time,state\n1,0,10\n1,1,9\n", states=["10", 9]).states == ("10", 9)


@pytest.mark.parametrize(
    ("content", "message", "states"),
    [
        ("id,time,state\n1,0,Ill\n1,1,ill\n1,2,ill \n", "differ only in case or spaces", ("Ill", "ill", "ill ")),
        ("id,time,state,weight\n1,0,a,70\n1,1,a,70\n", '"weight" is ignored', ("a",)),
    ],
)
def test_doubtful_labels_draw_a_warning(read, content, message, states):
    with pytest.warns(cf.DataWarning, match=message):
        assert read(content).states == states


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("id,time,state\n", "no rows"),
        ("title\n\nid,time,state\n1,0,a\n\n1,,b\n", "time is missing in row 6"),
        ("id,time,state\n1,0,a\n1,1,5,b\n", "Row 3 has 4 cells"),
        ('id,time,state\n1,0,"a\n1,1,b\n', "stray quote"),
        ("id,time,state\n1,0,a\n1,soon,b\n", "'soon' in row 3"),
        ("id;time;state\n1;5;a\n1;1.234;b\n", "decimals or thousands.*row 3.*decimal="),
        ("id;time;state\n1;0,5;a\n1;0,7;a\n1;1.5;b\n", "mixes decimal.*row 4"),
        ("id,,t1,t2\n1,a,a,\n2,b,b,a\n", "Column 2 has values but no name"),
        ("a,b,c\n1,2,3\n", "No layout"),
        ("id,Time,TIME,state\n1,0,0,a\n", "same name"),
        ("id,time,state\n" + "".join(f"1,{i},{i / 7}\n" for i in range(3000)), "3,000 different values.*2,048"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "neither text|not .* text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "truncated"),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(cf.DataError, match=f"x.csv: .*({message})"):
        read(content)


def test_a_compressed_file_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    (tmp_path / "x.gz").write_bytes(gzip.compress(b"id,time,state\n" + b"1,0,a\n" * 2**20) * 2000)
    with pytest.raises(cf.DataError, match=r"250 times its own size|half of this machine's memory"):
        monkeypatch.setattr(limits, "physical_memory", lambda: 1 << 27)
        cf.read(tmp_path / "x.gz")
    (tmp_path / "y.gz").write_bytes(gzip.compress(b"id,time,state\n" + b"1,0,a\n" * 2**20))
    with pytest.raises(cf.DataError, match="250 times its own size"):
        monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 1 << 20)
        cf.read(tmp_path / "y.gz")


def test_unknown_options_and_files(tmp_path):
    with pytest.raises(cf.DataError, match=r"no option 'stat'.*'state'"):
        cf.read("x.csv", stat="s")
    with pytest.raises(cf.DataError, match=r"no option 'event'. The options are .*'status'"):
        cf.read("x.csv", event="dead")
    with pytest.raises(cf.DataError, match="No such file"):
        cf.read(tmp_path / "absent.csv")


def test_care_from_r_is_care_from_csv(care_uncut):
    paths = cf.read(reference("data/care.rda"))
    assert (paths.states, text_of(paths)) == (tuple("DCTS"), text_of(care_uncut))
    assert np.array_equal(paths.ids, care_uncut.ids)


@pytest.mark.parametrize("name", [name for name, text in VARIANTS.items() if isinstance(text, str)])
def test_a_large_file_is_read_in_pieces(name, tmp_path, monkeypatch):
    def pieces(blocks, sep):
        *rows, last = b"".join(blocks).splitlines(keepends=True)
        return whole_rows(iter([b"".join(rows), last]), sep)

    monkeypatch.setattr("cfda_jax.io.formats.compressed.BLOCK", 1)
    monkeypatch.setattr("cfda_jax.io.formats.delimited.whole_rows", pieces)
    (tmp_path / "x.csv").write_bytes(VARIANTS[name].encode())
    assert text_of(cf.read(tmp_path / "x.csv")) == PATHS


def test_whole_numbers_written_with_a_point_are_the_same_labels(read):
    paths = read("id,t0,t1,t2\n1.0,1,1.0,2.0\n2.0,2,1.0,\n")
    assert (paths.ids.tolist(), paths.states) == ([1, 2], (1, 2))
    assert text_of(paths) == "0 1, 2 2; 0 2, 1 1"
    assert [note for note in paths.notes if "read as" in note] == [
        f"In column 't0 to t2', '{state}', '{state}.0' are all read as {state}." for state in (1, 2)
    ]
    assert read("id,t0,t1\n1,1.0,1.1\n1.0,1.1,1.0\n").states == ("1.0", "1.1")


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("id,t0,t1\n1,\u00e9,e\u0301\n", "how a sign is typed", "0 \u00e9, 1 e\u0301"),
    ],
)
def test_doubtful_wide_tables_draw_a_warning(read, text, message, expected):
    with pytest.warns(cf.DataWarning, match=message):
        assert text_of(read(text)) == expected


@pytest.mark.parametrize("kind", ["parquet", "feather"])
@pytest.mark.parametrize("reader", [cf.read, lambda path: list(cf.scan(path))], ids=["read", "scan"])
def test_a_table_without_columns_is_called_empty(tmp_path, kind, reader):
    getattr(pd.DataFrame(), f"to_{kind}")(tmp_path / f"x.{kind}")
    with pytest.raises(cf.DataError, match=rf"x\.{kind}.*empty"):
        reader(tmp_path / f"x.{kind}")
