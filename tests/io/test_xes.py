"""XES is read as the same log in CSV is, whole or streamed, and nothing else in the file does harm."""

import gzip

import pandas as pd
import pytest
from support import text_of

import cfda_jax as cf
from cfda_jax.data import limits
from cfda_jax.io.formats import xes

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'


def event(name, hour, more=""):
    time = f'<date key="time:timestamp" value="2022-05-02T{hour:02}:00:00.000+02:00"/>'
    return f'<event><string key="concept:name" value="{name}"/>{time}{more}</event>'


def trace(name, *children):
    named = f'<string key="concept:name" value="{name}"/>' if name else ""
    return f"<trace>{named}{''.join(children)}</trace>\n"


def log(*children):
    return f'{DECLARATION}<log xmlns="http://www.xes-standard.org/">{"".join(children)}</log>'


NESTED = '<string key="note" value="x"><string key="concept:name" value="inner"/></string>'
LISTED = '<list key="items"><values><date key="time:timestamp" value="1999-01-01T00:00:00Z"/></values></list>'
LOG = log(
    '<global scope="event"><string key="concept:name" value="UNKNOWN"/></global>',
    '<string key="concept:name" value="the log"><int key="n" value="1"><int key="m" value="2"/></int></string>',
    trace("007", NESTED, event("saw &amp; cut", 8, NESTED), event("glüe", 10, LISTED), '<int key="size" value="3"/>'),
    trace("7", '<int key="size" value="5"/>', event("glüe", 0), event("saw &amp; cut", 5)),
)
EXPECTED = "0 saw & cut, 2 glüe; 0 glüe, 5 saw & cut"


@pytest.fixture
def file(tmp_path):
    def write(content, name="log.xes"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("log.xes", LOG),
        ("log.xes.gz", gzip.compress(LOG.encode())),
        ("log.xml", LOG.replace(DECLARATION, "\ufeff")),
        ("log.xes", LOG.replace("UTF-8", "UTF-16").encode("utf-16")),
        ("log.xes", LOG.replace("UTF-8", "ISO-8859-1").encode("latin-1")),
        ("log.xes", LOG.replace("<log", f"<!-- {'x' * 9000} --><log")),
        ("log", LOG.replace("<", "<x:").replace("<x:/", "</x:").replace("<x:?", "<?").replace("xmlns", "xmlns:x")),
    ],
    ids=range(7),
)
def test_a_log_opens_unaided_and_nested_attributes_are_passed_over(file, name, content):
    paths = cf.read(file(content, name), unit="hours", covariates=["size"])
    assert (text_of(paths), paths.ids.tolist()) == (EXPECTED, ["007", "7"])
    assert paths.covariates["size"].tolist() == [3, 5]
    assert paths.began.tolist() == [pd.Timestamp("2022-05-02 08:00"), pd.Timestamp("2022-05-02 00:00")]


def test_a_stream_is_the_whole_log_although_attributes_come_late(file, monkeypatch):
    monkeypatch.setattr(xes, "BLOCK", 300)
    monkeypatch.setattr(xes, "PIECE", 3)
    started = '<string key="lifecycle:transition" value="START"/>'
    early = [trace(f"a{number}", event("x", 1), event("y", 2 + number)) for number in range(8)]
    late = [trace(f"b{n}", '<int key="size" value="1"/>', event("z", 3, started), event("z", 5 + n)) for n in range(8)]
    path = file(log(*early, *late))
    for options in ({}, {"covariates": ["size"]}, {"until": "last"}, {"until": "2022-05-02 02:30"}):
        whole, parts = cf.read(path, **options), list(cf.scan(path, batch_size=5, **options))
        assert len(parts) > 2
        pd.testing.assert_frame_equal(
            pd.concat([own.to_spells() for own in parts], ignore_index=True), whole.to_spells()
        )
        pd.testing.assert_series_equal(pd.concat([own.began for own in parts]), whole.began, check_dtype=False)
    assert cf.describe.time_spent(cf.read(path, unit="hours"))["z"].sum() == sum(range(2, 10))


def test_traces_that_are_nameless_empty_or_named_twice(file):
    pair = event("a", 1), event("b", 2)
    assert cf.read(file(log(trace("", *pair), trace("", *pair)))).ids.tolist() == [1, 2]
    with pytest.raises(cf.DataError, match=r"(?s)rows 3, 4.*missing_id"):
        cf.read(file(log(trace("x", *pair), trace("", *pair))))
    with pytest.warns(cf.DataWarning, match="1 of the 2 traces .* have no event"):
        assert len(cf.read(file(log(trace("x", *pair), trace("y"))))) == 1
    with pytest.warns(cf.DataWarning, match="one name are read as one case: 'x'"):
        assert len(cf.read(file(log(trace("x", *pair), trace("x", event("c", 3)))))) == 1


@pytest.mark.parametrize("read", [cf.read, lambda path: list(cf.scan(path))], ids=["read", "scan"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOG[:-6], "truncated"),
        (LOG[:-40], "truncated"),
        (gzip.compress(LOG.encode())[:-30], "truncated"),
        (LOG.replace("<log", '<!DOCTYPE log [<!ENTITY x "y">]><log'), "DTD"),
        (LOG.replace("<log", '<!DOCTYPE log SYSTEM "other.dtd"><log'), "DTD"),
        (LOG.replace("&amp;", "&other;"), "entity.*line 2"),
        (LOG.replace("</event>", "</trace>", 1), "not well-formed.*line 2"),
        (DECLARATION + "<WorkflowLog/>", "root is <WorkflowLog>"),
        (log(), "no events"),
        (log(event("a", 1)), "line 2 is in no trace"),
        (DECLARATION + "<log>" + "<a>" * 20_000, "nested over the limit"),
    ],
    ids=range(11),
)
def test_bad_files_are_refused(file, read, content, message):
    with pytest.raises(cf.DataError, match=f"log.xes: .*{message}"):
        read(file(content))


def test_the_limits_on_size_hold(file, monkeypatch):
    with pytest.raises(cf.DataError, match="16 MiB without an element"):
        list(cf.scan(file(gzip.compress(log("<!--", " " * (18 << 20), "-->").encode(), 1))))
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 1 << 20)
    one_trace = file(gzip.compress(log(trace("x", event("a", 1) * 30_000)).encode()))
    for read in (cf.read, lambda path: list(cf.scan(path))):
        with pytest.raises(cf.DataError, match="250 times its own size"):
            read(one_trace)
    monkeypatch.setattr(limits, "physical_memory", lambda: 1000)
    with pytest.raises(cf.DataError, match=r"half of this machine's memory.*cf\.scan"):
        cf.read(file(LOG))


def test_a_log_is_in_the_encoding_that_the_user_or_its_declaration_names(file):
    text = log(trace("x", event("受付", 1), event("完了", 2)))
    declared = file(text.replace("UTF-8", "Shift_JIS").encode("shift_jis"), "declared.xes")
    mislabelled = file(text.encode("shift_jis"))
    assert set(cf.read(declared).states) == set(cf.read(mislabelled, encoding="shift_jis").states) == {"受付", "完了"}
    with pytest.raises(cf.DataError, match=r"Line 2 is not UTF-8 text.*encoding="):
        cf.read(mislabelled)


def test_the_standard_keys_and_types_hold(file):
    events = (event("a", 1) + event("b", 2)).replace("<event>", '<event><string key="Concept Name" value="loan"/>')
    flags = [f'<boolean key="urgent" value="{value}"/>' for value in ("true", "0", "1", "false")]
    paths = cf.read(file(log(*(trace(f"c{n}", flag, events) for n, flag in enumerate(flags)))), covariates=["urgent"])
    assert paths.states == ("a", "b")
    assert pd.factorize(paths.covariates["urgent"])[0].tolist() == [0, 1, 0, 1]


def test_the_text_nat_is_a_missing_start(file):
    started = event("a", 1, '<date key="start_timestamp" value="2022-05-02T00:00:00.000+02:00"/>')
    missing = event("b", 2, '<string key="start_timestamp" value="NaT"/>')
    paths = cf.read(file(log(trace("x", started, missing))), unit="hours")
    assert cf.describe.time_spent(paths)["a"].tolist() == [1]


@pytest.mark.parametrize(
    ("key", "start", "complete"),
    [("lifecycle:transition", "start", "complete"), ("lifecycle:state", "Open.Running", "Closed.Completed")],
)
def test_a_stream_pairs_the_instances_that_come_late(file, monkeypatch, key, start, complete):
    monkeypatch.setattr(xes, "BLOCK", 300)
    monkeypatch.setattr(xes, "PIECE", 3)

    def step(hour, word, instance=None):
        named = f'<string key="concept:instance" value="{instance}"/>' if instance else ""
        return event("a", hour, f'<string key="{key}" value="{word}"/>{named}')

    early = [trace(f"t{number}", step(0, start), step(1, complete)) for number in range(8)]
    path = file(log(*early, trace("late", step(0, start, 1), step(1, complete, 2), step(9, complete, 1))))
    for parts in ([cf.read(path, unit="hours")], cf.scan(path, unit="hours")):
        assert pd.concat(map(cf.describe.time_spent, parts))["a"].tolist() == [1] * 8 + [9]
