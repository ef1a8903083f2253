"""Saves and loads models. A file has a header with its format version, and one that is no model gets a clear error."""

import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import cfda_jax
from cfda_jax.data.aliases import FilePath
from cfda_jax.data.limits import check_unpacked
from cfda_jax.errors import DataError, show
from cfda_jax.saving.classes import SavedClasses
from cfda_jax.saving.drafts import replacing
from cfda_jax.saving.values import DOCUMENT, read_content, to_bytes

FORMAT = "cfda-jax model"
VERSION = 5
# A file may have been cut short even within the two bytes with which a zip begins.
_ZIP_BEGINNINGS = (b"PK", b"P", b"")


class SavedModel(NamedTuple):
    """What a file holds."""

    model: Any
    preparation: dict[str, Any] | None
    """The flags with which the command that saved the model read and prepared its data."""


def _not_a_model() -> DataError:
    return DataError(
        "It is not a saved cfda-jax model.", "Give a file written by model.save, or the model.cfda of a command."
    )


def save(model: Any, path: FilePath, preparation: dict[str, Any] | None = None) -> None:
    """Write a fitted model. If that fails, any file of this name stays as it was."""
    header = {"format": FORMAT, "version": VERSION, "written_by": cfda_jax.__version__, "preparation": preparation}
    content = to_bytes(model, SavedClasses(), header)
    with replacing(path) as draft:
        draft.write_bytes(content)


def _preparation_of(header: dict[str, Any]) -> dict[str, Any] | None:
    """Give the remembered flags, with those that an earlier format version left to its defaults."""
    preparation = header.get("preparation")
    if header["version"] >= 5:
        return preparation
    preparation = {"until": False} | (preparation or {})
    if "cut" in preparation:
        return {"prolong": ["all"]} | preparation
    return preparation


def _checked_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _not_a_model()
    if header["version"] not in range(1, VERSION + 1):
        raise DataError(
            f"It has format version {show(header['version'])}, and this release reads versions up to {VERSION}.",
            f"Upgrade to cfda-jax {header.get('written_by', '')} or newer.",
        )
    return header


def _read(path: Path) -> SavedModel:
    with path.open("rb") as stream:
        if stream.read(2) not in _ZIP_BEGINNINGS:
            raise _not_a_model()
    with zipfile.ZipFile(path) as archive:
        unpacked_size = sum(member.file_size for member in archive.infolist())
        check_unpacked(unpacked_size, path.stat().st_size, scan=False)
        header = _checked_header(archive)
        model = read_content(archive, SavedClasses())
    if not hasattr(model, "_saved_fields"):
        raise _not_a_model()
    return SavedModel(model, _preparation_of(header))


def load_with_preparation(path: FilePath) -> SavedModel:
    """Open a model, and tell how the command that saved it prepared its data."""
    try:
        return _read(Path(path).expanduser())
    except DataError as error:
        raise error.within(path) from None
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise DataError(f"{path}: {error.strerror}.", "Check the path of the saved model.") from None
    except Exception as error:  # zip, zlib, JSON and NumPy each have their own words for a damaged file
        raise DataError(f"{path}: It is truncated or damaged ({error}).", "Copy it again, or fit again.") from error


def load(path: FilePath) -> Any:
    """Open a saved model. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        A file that `model.save` or a command wrote.

    Returns
    -------
    estimator
        The model, with the results that it had.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cf.MarkovChain().fit(paths).save(f"{folder}/chain.cfda")
    ...     cf.load(f"{folder}/chain.cfda").n_paths_
    200
    """
    return load_with_preparation(path).model
