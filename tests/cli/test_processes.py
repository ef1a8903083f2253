"""A command as a process whose standard error is a pipe, and which may be ended from outside."""

import signal
import subprocess
import sys
import time

import pytest
from support import events

from cfda_jax.saving.drafts import replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")


def start(folder, *words):
    events().to_csv(folder / "x.csv", index=False)
    line = [sys.executable, "-m", "cfda_jax", *words, folder / "x.csv", "--out", folder / "out"]
    return subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, getattr(signal, "SIGKILL", None)])
def test_an_ended_command_leaves_no_drafts_for_good_and_a_pipe_sees_the_stages(tmp_path, number):
    process = start(tmp_path, "encode")
    while not list(tmp_path.glob("out/.*.part")) and process.poll() is None:
        time.sleep(0.02)
    process.send_signal(number)
    process.communicate()
    assert bool(list(tmp_path.glob("out/*"))) == (number != signal.SIGTERM)
    stages = start(tmp_path, "describe").communicate()[1].splitlines()
    assert [line.split("] ")[1] for line in stages[-2:]] == ["Describing", "Writing the report"]
    assert [path.name for path in tmp_path.glob("out/.*")] == [".cfda-jax.json"]


def test_a_draft_that_is_being_written_is_left_alone(tmp_path):
    with replacing(tmp_path / "first") as draft:
        draft.write_text("kept")
        with replacing(tmp_path / "second") as other:
            other.write_text("")
    assert (tmp_path / "first").read_text() == "kept"
