"""Programs that are kept on disk give the same results, and are never stale."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from support import ROOT

import cfda_jax as cf
from cfda_jax.engine import programs
from cfda_jax.engine.passes import add_tiles
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.folds import Fold, add_trees, keep_total, side_by_side

CPU = SimpleNamespace(platform="cpu", device_kind="cpu", client=SimpleNamespace(platform_version="cpu"))
FOLD = Fold(keep_total, add_trees)


def start_fit(folder, *preparation, tree=ROOT):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    command = [sys.executable, "-B", "-W", "error::UserWarning", Path(__file__).with_name("kept_fit.py"), folder]
    return subprocess.Popen(
        [*command, *preparation], env=environment | {"PYTHONPATH": str(tree)}, stdout=subprocess.PIPE
    )


def outcome_of(process):
    output, _ = process.communicate()
    assert process.returncode == 0
    return SimpleNamespace(**json.loads(output))


def fit(folder, *preparation, tree=ROOT):
    return outcome_of(start_fit(folder, *preparation, tree=tree))


@pytest.fixture(scope="module")
def first_fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kept") / "programs"
    return SimpleNamespace(folder=folder, **vars(fit(folder)))


@pytest.fixture
def folder(first_fit, tmp_path):
    """The programs of the first fit. JAX's keys hold the folder's name, so they are put back in the same place."""
    shutil.copytree(first_fit.folder, tmp_path / "backup")
    yield first_fit.folder
    shutil.rmtree(first_fit.folder)
    shutil.copytree(tmp_path / "backup", first_fit.folder)


@pytest.fixture
def tree(tmp_path):
    """A copy of the package, which a test may edit."""
    shutil.copytree(ROOT / "cfda_jax", tmp_path / "tree/cfda_jax", ignore=shutil.ignore_patterns("__pycache__"))
    return tmp_path / "tree"


def test_a_later_process_neither_traces_nor_compiles(first_fit, folder):
    later = fit(folder)
    assert min(first_fit.traced, first_fit.compiled) > 0
    assert (later.traced, later.compiled, later.eigenvalue) == (0, 0, first_fit.eigenvalue)
    assert folder.stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_keeping_changes_no_result(first_fit):
    assert fit("").eigenvalue == first_fit.eigenvalue


@pytest.mark.slow
def test_a_changed_formula_is_never_stale(first_fit, folder, tree):
    assert fit(folder, tree=tree).traced == 0
    # The kernel stays as it is, and only a function that it calls is edited.
    with (tree / "cfda_jax/kernels/components/eigen.py").open("a") as source:
        source.write("_plain = _whiten\n_whiten = lambda problem: _plain(problem._replace(G=problem.G / 2))\n")
    assert fit(folder, tree=tree).eigenvalue == pytest.approx(first_fit.eigenvalue / 2)


@pytest.mark.slow
def test_a_source_that_is_edited_under_a_process_keeps_no_trace(first_fit, tree, tmp_path):
    edit = f"open({str(tree / 'cfda_jax/arrays.py')!r}, 'a').write('# edited')"
    assert fit(tmp_path / "programs", edit, tree=tree).eigenvalue == first_fit.eigenvalue
    assert not list(tmp_path.glob("programs/*-traced"))


@pytest.mark.slow
def test_another_jax_traces_anew(first_fit, folder):
    later = fit(folder, "jax.__version__ += '.post1'")
    assert (later.traced, later.eigenvalue) == (first_fit.traced, first_fit.eigenvalue)


@pytest.mark.slow
def test_a_function_of_the_user_is_never_stale(folder):
    basis = "basis = cf.FunctionBasis(lambda _, u: jax.numpy.stack([u**0, u**{}]))"
    linear, cubic = (fit(folder, basis.format(power)).eigenvalue for power in (1, 3))
    assert cubic == fit("", basis.format(3)).eigenvalue != linear


@pytest.mark.slow
def test_damaged_entries_are_made_anew(first_fit, folder):
    def flip_a_bit(content):
        middle = len(content) // 2
        return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]

    traces = sorted(folder.glob("*-traced"))
    other_entry = traces[0].read_bytes()
    damages = [flip_a_bit, lambda content: content[:100], lambda content: b"", lambda content: other_entry]
    for entries in (traces, sorted(folder.glob("*-cache"))):
        for number, entry in enumerate(entries):
            entry.write_bytes(damages[number % len(damages)](entry.read_bytes()))
    damaged = fit(folder)
    assert (damaged.eigenvalue, damaged.traced) == (first_fit.eigenvalue, first_fit.traced)
    mended = fit(folder)
    assert (mended.eigenvalue, mended.traced, mended.compiled) == (first_fit.eigenvalue, 0, 0)


@pytest.mark.slow
def test_two_processes_at_once(first_fit, tmp_path):
    processes = [start_fit(tmp_path / "programs") for _ in range(2)]
    assert [outcome_of(process).eigenvalue for process in processes] == [first_fit.eigenvalue] * 2
    later = fit(tmp_path / "programs")
    assert (later.eigenvalue, later.traced) == (first_fit.eigenvalue, 0)


@pytest.mark.parametrize("mode", [0o777, 0o1777, 0o770])
def test_a_shared_folder_is_not_used(mode, tmp_path):
    tmp_path.chmod(mode)
    with pytest.warns(cf.DataWarning, match="others can write to it"):
        cf.keep_programs(tmp_path)
    assert cf.MarkovChain().fit(cf.simulate.birth_death(30, random_state=0)).rates_[0] > 0
    assert not list(tmp_path.iterdir())
    assert jax.config.jax_compilation_cache_dir != str(tmp_path)


def test_a_folder_of_another_user_or_a_file_is_not_used(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.warns(cf.DataWarning, match="cannot be made"):
        cf.keep_programs(tmp_path / "file")
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.warns(cf.DataWarning, match="others can write to it"):
        cf.keep_programs(tmp_path)


def test_the_oldest_entries_make_room_and_other_files_stay(tmp_path, monkeypatch):
    digest = "0" * 64
    names = ["notes-cache", f"a-{digest}-traced", f"b-{digest}-cache", f"c-{digest}-traced", f"d-{digest}-cache"]
    for moment, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (moment, moment))
    os.utime(tmp_path / names[1], (9, 1))  # it has been read since
    monkeypatch.setattr(programs, "MAX_FOLDER_BYTES", 250)
    programs._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {names[0], names[1], names[4]}


def test_all_that_a_trace_depends_on_is_in_its_key(monkeypatch):
    monkeypatch.setattr(programs, "_code_digest", lambda: "")

    number = np.float32(1)

    def key(fold=FOLD, argument=number, device=CPU):
        return programs._key(partial(add_tiles, fold=fold), (argument,), device)

    def card(kind):
        return SimpleNamespace(platform="gpu", device_kind=kind, client=CPU.client)

    folds = [FOLD._replace(start=add_trees), side_by_side(FOLD), side_by_side(FOLD, FOLD), 1, 1.0, True, "1", (1,)]
    arguments = [1.0, np.int32(1), np.ones(2, np.float32), [np.float32(1)], None, cf.Step(2).bind((0, 1))]
    arguments += [cf.Fourier(3).bind((0, 1)), cf.Polynomial(3).bind((0, 1)), cf.Polynomial(4).bind((0, 1))]
    keys = [key(), key(device=card("H100")), key(device=card("A6000"))]
    keys += [key(fold=fold) for fold in folds] + [key(argument=argument) for argument in arguments]
    for setting in (TILE_SCALE(64), jax.default_prng_impl("rbg"), jax.enable_x64(True)):
        with setting:
            keys.append(key())
    assert len(set(keys)) == len(keys)
    assert key(argument=np.float32(2)) == keys[0]
    with pytest.raises(programs._CannotKeep):
        key(fold=FOLD._replace(start=lambda inputs: 0))
