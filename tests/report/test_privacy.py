"""A report names nobody unless it is asked to, and shows no path of a tiny cluster."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from support import events, paths_of

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.errors import listing, marking_ids, revealed, withheld
from cfda_jax.report import components, typology
from cfda_jax.report.privacy import SMALL_GROUPS, shown_groups
from cfda_jax.report.types import Types

OTHER = "MRN2,0,a\nMRN2,2,b\n"
TRACE = (
    '<trace><string key="concept:name" value="MRN1"/><event><string key="concept:name" value="a"/>'
    '<date key="time:timestamp" value="2024-01-01T09:00:00"/></event></trace>'
)


@pytest.fixture
def report(tmp_path, monkeypatch):
    """Run a command, and give the text of its page with all the text in its pictures."""
    monkeypatch.chdir(tmp_path)
    drawn = []

    def read_picture(canvas, *arguments, **options):
        drawn.extend(text.get_text() for text in canvas.figure.findobj(Text))
        print_png(canvas, *arguments, **options)

    print_png = FigureCanvasAgg.print_png
    monkeypatch.setattr(FigureCanvasAgg, "print_png", read_picture)

    def report(command):
        drawn.clear()
        assert main(command.split()) == 0
        page = re.sub(r'base64,[^"]*', "", Path("results/report.html").read_text())
        return html.unescape(page), " ".join(drawn)

    return report


def test_ids_are_on_the_terminal_and_in_the_report_only_if_asked(report, capsys):
    rows = "id,time,state\nMRN1,0,ward\nMRN1,0,ICU\nMRN1,5,home\nMRN2,0,ward\nMRN2,5,home\n"
    Path("stays.csv").write_text(rows)
    page, pictures = report("describe stays.csv")
    assert "same time as the one before (id 'MRN1')" in capsys.readouterr().err
    assert "same time as the one before (id [withheld])" in page
    assert "cfda-jax describe stays.csv" in page
    assert "MRN" not in page + pictures
    page, pictures = report("describe stays.csv --show-ids")
    assert "(id 'MRN1')" in page
    assert "MRN2" in pictures


def test_files_that_are_named_after_individuals_are_withheld(report):
    Path("MRN1.csv").write_text("time,state\n0,ward\n3,home\n5,home\n")
    assert "MRN" not in "".join(report("describe MRN1.csv --id file"))
    Path("MRN2.csv").write_text("time,state\n0,ward\n4,home\n5,home\n")
    assert "MRN" not in "".join(report("describe MRN1.csv MRN2.csv"))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": f"id,time,state\nMRN1,0,a\nMRN1 ,1,b\n{OTHER}"}, "differ only in outer spaces"),
        ({"a.csv": f"id,time,state\n{OTHER}", "MRN1.pdf": "letter"}, "no table are ignored"),
        ({"MRN1.xes": f"<log>{TRACE * 2}<trace/></log>"}, "Traces of one name"),
    ],
)
def test_what_the_reader_says_names_nobody(report, capsys, files, message):
    Path("data").mkdir()
    for name, text in files.items():
        Path("data", name).write_text(text)
    page, pictures = report("describe data")
    assert "MRN" in "".join(capsys.readouterr())
    assert message in page
    assert "MRN" not in page + pictures


def test_subjects_in_a_formula_are_not_named(report):
    rng = np.random.default_rng(0)
    cells = pd.MultiIndex.from_product([["MRN1", "MRN2", "MRN3"], range(24)], names=["subject", "trial"])
    table = cells.to_frame(index=False)[:-19].assign(product=lambda rows: np.where(rows["trial"] % 2, "new", "old"))
    chances = np.where(table["subject"] == "MRN2", 0.9, 0.1) * np.where(table["product"] == "new", 1, 0.5)
    waves = [table.assign(time=time, state=np.where(rng.random(len(table)) < chances, "a", "b")) for time in range(5)]
    pd.concat(waves).to_csv("x.csv", index=False)
    command = "compare x.csv --id subject,trial --formula product+subject --design-unit none --basis step:2"
    page, pictures = report(command)
    assert "The paths differ by subject" in page
    assert "Effect of product[T.old]" in page
    assert "subject[withheld]' rests on under" in page
    assert "MRN" not in page + pictures
    assert "Having subject 'MRN2' rather than 'MRN1'" in report(f"{command} --show-ids")[0]


def test_ids_that_are_numbers_are_told_from_other_numbers():
    paths = paths_of("0 a, 1 b; 0 a, 2 b")
    plain = f"{paths._records.name([0, 1])} have states {listing([0, 1])}"
    with marking_ids():
        marked = f"{paths._records.name([0, 1])} have states {listing([0, 1])}"
    assert revealed(marked) == plain == "ids 0, 1 have states 0, 1"
    assert withheld(marked) == "ids [withheld] have states 0, 1"


@pytest.mark.slow
def test_typical_paths_and_extremes_have_no_ids(report):
    table = events()
    table.assign(id="MRN" + table["id"].astype(str)).to_csv("x.csv", index=False)
    page, pictures = report("encode x.csv --basis bspline:7 --clusters 2")
    assert "most typical path" in page
    assert "MRN" not in page + pictures
    assert "most typical path (id 'MRN" in report("encode x.csv --basis bspline:7 --clusters 2 --show-ids")[0]


def test_a_tiny_cluster_shows_no_path(monkeypatch):
    paths = paths_of("; ".join(["0 a, 1 b, 5 b"] * 12 + ["0 a, 2 odd, 5 odd"] * 2))
    scores = np.repeat([0.0, 1.0], [12, 2])[:, None]
    ward = cf.Ward(2).fit(scores)
    types = Types(ward, paths, ward.labels_, cf.describe.types(paths, ward.labels_))
    _, usual, tiny = typology.descriptions(types, show_ids=True)
    assert "enters 'b' at time 1" in usual
    assert "Type 1 (2 individuals, 14%) is tiny" in tiny
    assert "odd" not in tiny
    drawn = []
    draw = cf.plot.paths
    monkeypatch.setattr(cf.plot, "paths", lambda shown, **rest: drawn.extend(shown.ids) or draw(shown, **rest))
    _, _, times, routes, _ = typology.blocks(types, show_ids=True)
    components._extremes_picture(paths, scores[:, 0], "PC1", ward.labels_ == 0)
    assert set(drawn) == set(range(12))
    assert times.rows[0][1:] == ("Type 0",)
    assert "odd" not in str(routes.rows)


def test_groups_that_would_name_individuals_are_not_shown():
    table = pd.DataFrame({"person": np.arange(36) // 12, "trial": np.arange(36), "t": 0, "state": "a"})
    table["team"] = ["large"] * 33 + ["Ann", "Bob", "Bob"]
    table = pd.concat([table, table.assign(t=1)])

    def grouped(column):
        return cf.Trajectories.from_events(table.assign(g=table[column]), ["person", "trial"], "t", group="g")

    assert shown_groups(grouped("team"), False).value_counts().to_dict() == {"large": 33, SMALL_GROUPS: 3}
    assert "Ann" in shown_groups(grouped("team"), True)
    assert shown_groups(grouped("trial"), False) is None
    assert shown_groups(grouped("person").with_design(unit="person"), False) is None
