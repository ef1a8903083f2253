import json
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from support import assert_close

import cfda_jax as cf
from cfda_jax.saving.drafts import replacing
from cfda_jax.saving.files import VERSION

pytestmark = pytest.mark.filterwarnings("ignore:The eigenvalues of")
HERE = Path(__file__).parent
CASES, results = map(runpy.run_path(str(HERE / "saved_models.py")).get, ("CASES", "results"))


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_model_is_the_saved_one_and_names_nobody(name, tmp_path):
    model, data = clone(CASES[name][0]), CASES[name][1]
    with pytest.raises(NotFittedError):
        model.save(tmp_path / "m")
    model.fit(*CASES[name][1:]).save(tmp_path / "m")
    loaded = cf.load(tmp_path / "m")
    assert repr(loaded) == repr(model) or name == "FunctionBasis"  # the function is not saved
    assert set(vars(model)) - set(vars(loaded)) <= {"_running", "_known_units"}
    np.testing.assert_array_equal(results(loaded, data), results(model, data))
    with zipfile.ZipFile(tmp_path / "m") as archive:
        assert not any(b"person-" in archive.read(member) for member in archive.namelist())


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("version-*/*.cfda")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_files_of_every_version_open(path):
    expected = json.loads(path.with_name("results.json").read_text())[path.stem]
    assert_close(results(cf.load(path), CASES[path.stem][1]), expected, 1e-9)


def test_the_current_version_has_a_file_of_each_kind():
    assert {path.stem for path in HERE.glob(f"version-{VERSION}/*.cfda")} == set(CASES)


@pytest.mark.parametrize("path", sorted(HERE.glob(f"version-{VERSION}/*.cfda")), ids=lambda path: path.stem)
def test_renaming_in_the_code_leaves_the_names_in_the_file(path, tmp_path):
    cf.load(path).save(tmp_path / "again.cfda")
    with zipfile.ZipFile(path) as released, zipfile.ZipFile(tmp_path / "again.cfda") as again:
        assert json.loads(again.read("model.json"))["content"] == json.loads(released.read("model.json"))["content"]


@pytest.mark.parametrize("labels", [(True, False), (1.5, "x"), (("a", 1), ("a", 2)), tuple(pd.interval_range(0, 2))])
def test_labels_keep_their_type(labels, tmp_path):
    paths = cf.simulate.markov(20, [[0, 1], [1, 0]], 1, 1, states=labels, random_state=0)
    cf.MarkovChain().fit(paths).save(tmp_path / "m")
    assert cf.load(tmp_path / "m").states_ == labels


def rewritten(path, old, new):
    with zipfile.ZipFile(HERE / "version-1" / "MarkovChain.cfda") as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, source.read(member).replace(old, new))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes((HERE / "version-1" / "Ward.cfda").read_bytes()[:900]), "truncated"),
        (lambda path: path.write_bytes(b"\x80\x04N."), "not a saved cfda-jax model"),
        (lambda path: np.savez(path, x=1), "not a saved cfda-jax model"),
        (lambda path: rewritten(path, b'"version": 1', b'"version": 99'), "version 99.*Upgrade"),
        (lambda path: rewritten(path, b"MarkovChain", b"Popen"), "damaged"),
        (lambda path: rewritten(path, b'"rates_"', b'"other"'), "damaged"),
        (lambda path: None, "No such file"),
    ],
)
def test_bad_files(write, message, tmp_path):
    write(tmp_path / "m.npz")
    with pytest.raises(cf.DataError, match=f"m.npz: .*{message}"):
        cf.load(tmp_path / "m.npz")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "m") as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
