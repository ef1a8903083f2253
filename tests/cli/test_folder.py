"""A command loses no file, leaves no stale one, and shows its results to nobody who cannot read its input."""

import hashlib
import json
import os
import sys
from pathlib import Path

import pandas as pd
import pytest

import cfda_jax as cf
from cfda_jax.cli import commands
from cfda_jax.cli.app import main
from cfda_jax.cli.folder import MANIFEST
from cfda_jax.saving.drafts import mode_of

LOG = "id,time,state\n1,0,ward\n1,3,ICU\n1,5,home\n2,0,ward\n2,4,home\n"
PANEL = "id,time,state\n1,0,x\n1,3,y\n1,5,y\n2,0,y\n2,2,x\n2,5,x\n"
posix = pytest.mark.skipif(sys.platform == "win32", reason="it has no such modes or links")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    earlier = os.umask(0o022)
    Path("log.csv").write_text(LOG)
    Path("panel.csv").write_text(PANEL)
    yield
    os.umask(earlier)


def describe(*words):
    return main(["describe", *words, "--no-report"])


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


@posix
@pytest.mark.parametrize(
    "given",
    ["data/transitions.csv", "data/../data/transitions.csv", "data/*.csv", "data", "soft.csv", "hard.csv", "link/t*"],
)
def test_an_input_is_not_replaced_under_any_name(given, capsys):
    Path("data").mkdir()
    Path("data/transitions.csv").write_text(PANEL)
    Path("soft.csv").symlink_to("data/transitions.csv")
    Path("hard.csv").hardlink_to("data/transitions.csv")
    Path("link").symlink_to("data")
    assert describe(given, "--out", "data") == 2
    assert "which this command reads" in capsys.readouterr().err
    assert contents("data") == {"transitions.csv": PANEL.encode()}


@pytest.mark.parametrize("command", ["encode scores.csv", "mixture log.csv labels.csv", "chain rates.csv"])
def test_the_refusal_comes_before_the_work(command, monkeypatch):
    Path(command.split()[-1]).write_text(PANEL)
    monkeypatch.setattr(commands, "analyse", pytest.fail)
    assert main([*command.split(), "--out", "."]) == 2


def test_an_input_may_have_the_name_of_a_result_that_is_not_written():
    Path("waits.csv").write_text(PANEL)
    assert describe("waits.csv", "--out", ".") == 0
    assert Path("waits.csv").read_text() == PANEL


def test_a_saved_model_is_an_input(capsys):
    cf.CategoricalMFPCA(cf.Step(2), 1).fit(cf.read("panel.csv")).save("scores.csv")
    assert main(["transform", "scores.csv", "panel.csv", "--out", "."]) == 2
    assert "would replace scores.csv" in capsys.readouterr().err
    assert cf.load("scores.csv").n_paths_ == 2


@pytest.mark.parametrize("name", ["time_spent.csv", "transitions.csv"])
def test_a_folder_in_the_way_leaves_all_results(name):
    describe("log.csv")
    Path("results", name).unlink()
    Path("results", name).mkdir()
    before = contents("results")
    assert describe("panel.csv") == 2
    assert contents("results") == before


@pytest.mark.parametrize(("failure", "status"), [(PermissionError, 2), (KeyboardInterrupt, 130)])
@pytest.mark.parametrize("failing_step", [2, 9, 12])
def test_a_failure_among_the_renamings_is_undone(failing_step, failure, status, monkeypatch):
    describe("log.csv")
    before = contents("results")
    steps = []
    replace = Path.replace

    def failing_once(source, target):
        steps.append(source)
        if len(steps) == failing_step:
            raise failure
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing_once)
    assert describe("panel.csv") == status
    assert contents("results") == before


def test_stale_results_go_but_not_edited_ones_or_those_of_others():
    describe("log.csv")
    assert main(["chain", "panel.csv", "--no-report"]) == 0
    Path("results/routes.csv").write_text("my remarks")
    describe("panel.csv")
    of_describe = {"time_spent.csv", "states.csv", "transitions.csv", "state_probabilities.csv"}
    assert set(contents("results")) == {*of_describe, "routes.csv", "rates.csv", "model.cfda", MANIFEST}
    assert not any(word in Path("results", MANIFEST).read_text() for word in ("ICU", "log.csv", "panel.csv"))


def claim(*names):
    """Make the manifest say that describe has written these files, as they are now."""
    entries = {}
    for name in names:
        sha256 = hashlib.sha256(Path("results", name).read_bytes()).hexdigest()
        entries[name] = {"command": "describe", "sha256": sha256, "mode": 0o644}
    Path("results", MANIFEST).write_text(json.dumps(entries))


@posix
def test_a_wrong_manifest_removes_no_input_and_nothing_that_is_no_result():
    Path("results").mkdir()
    Path("results/thesis.csv").write_text("mine")
    Path("results/waits.csv").write_text(PANEL)
    Path("results/routes.csv").symlink_to("../log.csv")
    Path("results/endings.csv").write_text("stale")
    kept = "../log.csv", str(Path("panel.csv").absolute()), "thesis.csv", "waits.csv", "routes.csv"
    claim(*kept, "endings.csv")
    assert describe("results/waits.csv") == 0
    assert all(Path("results", name).exists() for name in kept)
    assert not Path("results/endings.csv").exists()


@pytest.mark.parametrize("text", ["", "[1]", '{"waits.csv": 1}', '{"waits.csv": {"command": "describe"}}'])
def test_a_damaged_manifest_removes_nothing(text):
    describe("log.csv")
    Path("results", MANIFEST).write_text(text)
    assert describe("panel.csv") == 0
    assert Path("results/waits.csv").exists()


@posix
@pytest.mark.parametrize(
    ("of_input", "of_its_folder", "expected"),
    [(0o600, 0o755, 0o600), (0o640, 0o755, 0o640), (0o444, 0o755, 0o644), (0o666, 0o755, 0o644), (0o644, 0o700, 0o600)],
)
def test_results_are_no_more_readable_than_the_input(of_input, of_its_folder, expected):
    Path("data").mkdir(of_its_folder)
    Path("panel.csv").rename("data/panel.csv").chmod(of_input)
    describe("data/panel.csv", "--out", "new/results")
    assert {mode_of(path) for path in Path("new/results").iterdir()} == {expected}
    assert mode_of(Path("new")) == mode_of(Path("new/results")) == expected | (expected & 0o444) >> 2


@posix
def test_drafts_are_as_private_as_results(monkeypatch):
    Path("panel.csv").chmod(0o600)
    modes = []
    analyse = commands.analyse

    def watched(*arguments):
        content = analyse(*arguments)
        modes.extend(map(mode_of, Path("results").iterdir()))
        return content

    monkeypatch.setattr(commands, "analyse", watched)
    describe("panel.csv")
    assert set(modes) == {0o600}


@posix
def test_a_mode_that_the_user_chose_is_kept_and_others_follow_the_input():
    describe("panel.csv")
    Path("results/states.csv").chmod(0o400)
    Path("results/transitions.csv").chmod(0o664)
    Path("panel.csv").chmod(0o600)
    for _ in range(2):
        describe("panel.csv")
        modes = [mode_of(Path("results", name)) for name in ("states.csv", "transitions.csv", "time_spent.csv")]
        assert modes == [0o400, 0o664, 0o600]


@posix
def test_a_saved_model_keeps_the_mode_of_the_file_that_it_replaces():
    model = cf.MarkovChain().fit(cf.read("panel.csv"))
    model.save(file := Path("chain.cfda"))
    assert mode_of(file) == 0o644
    file.chmod(0o640)
    model.save(file)
    assert mode_of(file) == 0o640


@pytest.mark.parametrize("reading", [[], ["--stream", "--batch-size", "2"]])
def test_a_remembered_until_is_refused_if_records_come_later(reading, capsys):
    log = pd.DataFrame({"id": [1, 1, 2, 2, 3], "state": list("ababa")})
    log["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 0, 3, 2], "D")
    log.to_csv("old.csv", index=False)
    late = pd.DataFrame({"id": [4, 4, 5, 5], "state": list("abab")}).assign(time=pd.date_range("2024-03-01", periods=4))
    pd.concat([log, late]).to_csv("new.csv", index=False)
    fit = "mfpca old.csv --until 2024-02-01 --unit days --cut 5 --basis step:2 --components 1 --no-report"
    assert main(fit.split()) == 0
    transform = ["transform", "results/model.cfda", "--out", "applied", *reading]
    assert main([*transform, "old.csv"]) == 0
    assert "Warning" not in capsys.readouterr().err
    assert main([*transform, "new.csv"]) == 2
    assert "--until last" in capsys.readouterr().err
    for until, count in (("2024-02-01", 3), ("2024-04-01", 5)):
        assert main([*transform, "new.csv", "--until", until]) == 0
        assert len(pd.read_csv("applied/scores.csv")) == count
