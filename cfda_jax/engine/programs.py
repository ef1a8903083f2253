"""Keeps programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache holds compiled programs, but must trace a kernel to learn its key. So each trace is kept too, by
`jax.export`, under a key that is known beforehand. A stale trace would run old formulas in silence. The key therefore
holds all that a trace depends on, and what cannot be put in a key, such as a user's function, is not kept.
"""

import atexit
import dataclasses
import hashlib
import os
import re
import stat
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from functools import cache, partial, wraps
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import jax
import jaxlib.version
import numpy as np
import scipy
from jax import export
from jax.experimental.compilation_cache import compilation_cache
from jaxtyping import PyTree
from platformdirs import user_cache_path

import cfda_jax
from cfda_jax.data.aliases import FilePath
from cfda_jax.engine.compiling import Effort, effort_from_trace
from cfda_jax.engine.messages import decode_message, encode_message
from cfda_jax.errors import DataError, warn
from cfda_jax.imports import IMPORTED_AT
from cfda_jax.kernels.devices import TILE_SCALE

T = TypeVar("T")
MAX_FOLDER_BYTES = 1 << 28
_SOURCE = Path(cfda_jax.__file__).parent
# The names of our entries and of JAX's. No other file of the folder is ever removed.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-(traced|cache)")
_CACHE_FAILURE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(?P<name>[\w<>.]+)'")
_LIBRARY_CALL = re.compile(r"stablehlo\.custom_call @(\w+)")
# These settings of JAX say where programs are kept and run, and not what they compute.
_PLACE_SETTINGS = re.compile(r".*_cache|jax_default_device|jax_platforms")

_folder: Path | None = None


def keep_programs(folder: FilePath | None = None) -> None:
    """Keep traced and compiled programs on disk, so that the fits of later processes start sooner.

    Call it before the first fit. It changes no result. It points JAX's compilation cache at the folder, so your own
    jitted functions are compiled only once too.

    Parameters
    ----------
    folder : str or path, optional
        The default is `cfda-jax` in `JAX_COMPILATION_CACHE_DIR` if that is set, and otherwise in the user's cache
        folder. Beyond 256 MiB, the programs that were used longest ago are removed. Programs are code, so a folder
        that others can write to is not used.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.keep_programs()  # doctest: +SKIP
    """
    global _folder
    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    folder = Path(_default_folder() if folder is None else folder).expanduser().resolve()
    if obstacle := _obstacle_to_using(folder):
        warn(f"No programs are kept in {folder}, since {obstacle}. Give a folder that only you can write to.")
        return

    _folder = folder
    warnings.filterwarnings("always", _CACHE_FAILURE.pattern)
    warnings.showwarning = partial(_mend_or_show, folder, warnings.showwarning)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX would otherwise hold on to the folder that it had at its first compilation.
    compilation_cache.reset_cache()
    _trim(folder)
    atexit.register(_trim, folder)


# The folder.


def _default_folder() -> Path:
    # Ours lies within JAX's, so that no entry of another program is removed to make room.
    if jax_folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return Path(jax_folder, "cfda-jax")
    return user_cache_path("cfda-jax", appauthor=False, opinion=False)


def _obstacle_to_using(folder: Path) -> str | None:
    """Make the folder if it is missing, and say why it cannot be used, if so."""
    try:
        folder.mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
    except OSError as error:
        return f"it cannot be made ({error.strerror})"
    if not os.access(folder, os.W_OK):
        return "it is not writable"
    status = folder.stat()
    # Windows has access lists in place of these bits.
    if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        return "others can write to it"
    return None


def _trim(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the others fit. Another process may be doing the same."""
    entries = []
    for path in folder.glob("*"):
        if _ENTRY.fullmatch(path.name):
            with suppress(OSError):
                status = path.stat()
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    n_bytes = 0
    for _, size, path in sorted(entries, reverse=True):
        n_bytes += size
        if n_bytes > MAX_FOLDER_BYTES:
            with suppress(OSError):
                path.unlink()


def _mend_or_show(folder: Path, show: Callable[..., None], warning: Warning | str, *place: Any, **named: Any) -> None:
    """Remove the compiled entry that JAX warns of, and show any other warning.

    JAX compiles such a program anew, but writes it only where there is no entry. So it would warn in every process.
    """
    failure = _CACHE_FAILURE.match(str(warning))
    if failure is None:
        show(warning, *place, **named)
        return
    for path in folder.glob(f"{failure['name']}-*-cache"):
        with suppress(OSError):
            path.unlink()


# The key.


class _CannotKeep(Exception):
    """A program depends on something that a key or an entry cannot hold."""


def _require_source_as_imported() -> None:
    """Refuse a source that was edited or upgraded under this process, whose code may then differ from the files."""
    if any(file.stat().st_ctime > IMPORTED_AT for file in _SOURCE.rglob("*.py")):
        raise _CannotKeep


@cache
def _code_digest() -> str:
    """Hash the package's source, and the versions of all else that runs while a kernel is traced."""
    versions = [library.__version__ for library in (cfda_jax, jax, jaxlib.version, np, scipy)]
    digest = hashlib.sha256(repr([sys.version, versions]).encode())
    for file in sorted(_SOURCE.rglob("*.py")):
        digest.update(file.relative_to(_SOURCE).as_posix().encode())
        digest.update(file.read_bytes())
    _require_source_as_imported()
    return digest.hexdigest()


def _name_of_class(kind: type) -> str:
    if kind.__module__.partition(".")[0] != cfda_jax.__name__:
        raise _CannotKeep(kind)
    return f"{kind.__module__}.{kind.__qualname__}"


def _describe_function(function: FunctionType) -> Any:
    """Describe one of the package's functions by its place in the source, and by the values that it closes over."""
    file = Path(function.__code__.co_filename)
    if not file.is_relative_to(_SOURCE):
        raise _CannotKeep(function)
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    values = _describe([enclosed, function.__defaults__, function.__kwdefaults__])
    # Two lambdas may share a line, but not their columns.
    return file.relative_to(_SOURCE).as_posix(), list(function.__code__.co_positions()), values


def _describe(value: Any) -> Any:
    """Describe a kernel or a static argument in plain values, which are the same in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str, range) or isinstance(value, np.generic | np.dtype):
        return repr(value)
    if kind in (tuple, list):
        return kind.__name__, [_describe(member) for member in value]
    if kind is dict:
        return kind.__name__, _describe(list(value.items()))
    if kind is partial:
        return kind.__name__, _describe([value.func, value.args, value.keywords])
    if kind is FunctionType:
        return _describe_function(value)
    if isinstance(value, type):
        return _name_of_class(value)
    if isinstance(value, Enum):
        return _name_of_class(kind), value.name
    if isinstance(value, tuple):
        return _name_of_class(kind), _describe(list(value))
    if dataclasses.is_dataclass(value):
        return _name_of_class(kind), _describe([getattr(value, field.name) for field in dataclasses.fields(value)])
    raise _CannotKeep(value)


def _key(kernel: Callable[..., Any], arguments: PyTree, device: jax.Device) -> str:
    """Hash all that the trace of a kernel depends on."""
    settings = {name: value for name, value in jax.config.values.items() if not _PLACE_SETTINGS.match(name)}
    machine = device.platform, device.device_kind, device.client.platform_version, TILE_SCALE.value
    types = [(leaf.shape, leaf.dtype.name, leaf.weak_type) for leaf in map(jax.typeof, jax.tree.leaves(arguments))]
    call = _describe([kernel, _skeleton(arguments)]), types
    return hashlib.sha256(repr([_code_digest(), sorted(settings.items()), machine, call]).encode()).hexdigest()


def _skeleton(tree: PyTree) -> PyTree:
    """Give a pytree's containers and static fields, with 0 for each array."""
    return jax.tree.map(lambda leaf: 0, tree)


# The entries.


class _Entry(NamedTuple):
    """A traced program as it lies on disk. It is encoded as a zip, whose checksums show any damage."""

    key: str
    exported: np.ndarray
    """The bytes of the program, which takes and gives flat lists of arrays."""
    output_skeleton: PyTree
    effort: str


def _export(function: Callable[..., Any], types: list[jax.ShapeDtypeStruct], platform: str) -> export.Exported:
    jitted = jax.jit(function)
    try:
        return export.export(jitted, platforms=[platform])(*types)
    except ValueError:
        # JAX refuses the library calls that its later releases may lack, but no other release reads this entry.
        text = jitted.trace(*types).lower(lowering_platforms=(platform,)).as_text()
        allowed = [export.DisabledSafetyCheck.custom_call(name) for name in sorted(set(_LIBRARY_CALL.findall(text)))]
        return export.export(jitted, platforms=[platform], disabled_checks=allowed)(*types)


def _trace(kernel: Callable[..., Any], arguments: PyTree, key: str, platform: str) -> bytes:
    """Trace a kernel, and encode its entry."""
    leaves, structure = jax.tree.flatten(arguments)
    types = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type) for leaf in map(jax.typeof, leaves)]
    output_skeletons = []  # Tracing fills this in.

    def flat_kernel(*leaves: jax.Array) -> list[jax.Array]:
        output = kernel(*jax.tree.unflatten(structure, leaves))
        output_skeletons.append(_skeleton(output))
        return jax.tree.leaves(output)

    effort = effort_from_trace(flat_kernel, types)
    output_skeleton = output_skeletons[0]
    exported = np.frombuffer(_export(flat_kernel, types, platform).serialize(), np.uint8)
    try:
        encoded = encode_message(_Entry(key, exported, output_skeleton, effort.name))
    except DataError as error:
        raise _CannotKeep(output_skeleton) from error
    # The encoding turns NumPy's numbers into Python's, for one, and a static field must come back as it was.
    if _describe(decode_message(encoded).output_skeleton) != _describe(output_skeleton):
        raise _CannotKeep(output_skeleton)
    return encoded


def _read(path: Path, key: str) -> _Entry | None:
    """Give the entry in a file, or None if it is missing, damaged or still being written."""
    try:
        entry = decode_message(path.read_bytes())
        return entry if entry.key == key else None
    except Exception:  # damage to a zip's directory raises errors of any kind
        return None


def _entry_for(kernel: Callable[..., Any], arguments: PyTree) -> _Entry | None:
    """Read a kernel's entry, or else trace and write it. Give None if it cannot be kept."""
    if _folder is None:
        return None
    device = jax.config.values["jax_default_device"]
    try:
        key = _key(kernel, arguments, device)
        path = _folder / f"{kernel.__name__}-{key}-traced"
        if entry := _read(path, key):
            return entry
        # To a device, both CUDA and ROCm are "gpu".
        platform = "cpu" if device.platform == "cpu" else export.default_export_platform()
        encoded = _trace(kernel, arguments, key, platform)
        _require_source_as_imported()
    except (_CannotKeep, OSError):
        return None
    with suppress(OSError):
        path.write_bytes(encoded)
    return decode_message(encoded)


def _with_strong_type(leaf: jax.Array) -> jax.Array:
    return jax.lax.convert_element_type(leaf, jax.typeof(leaf).dtype)


def with_kept_traces(kernel: Callable[..., T]) -> Callable[..., T]:
    """Give a kernel whose trace under `jit` is read from the folder, if programs are being kept."""

    @wraps(kernel)
    def call_kept(*arguments: PyTree) -> T:
        entry = _entry_for(kernel, arguments)
        if entry is None:
            # An exported program's results have no weak types, and keeping must change no later promotion.
            return jax.tree.map(_with_strong_type, kernel(*arguments))
        outputs = export.deserialize(bytearray(entry.exported)).call(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(entry.output_skeleton), outputs)

    return call_kept


def kept_effort(kept_kernel: Callable[..., Any], arguments: PyTree) -> Effort:
    """Give the effort for a kernel from `with_kept_traces`. It is kept too, since an exported trace hides its sizes."""
    entry = _entry_for(kept_kernel.__wrapped__, arguments)  # type: ignore[attr-defined]
    return effort_from_trace(kept_kernel, arguments) if entry is None else Effort[entry.effort]
