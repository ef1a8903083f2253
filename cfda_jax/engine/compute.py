"""The user's choice of precision, devices, memory and progress, and the devices that it stands for."""

import numbers
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import jax
import numpy as np

from cfda_jax.errors import DataError, check_choice, show
from cfda_jax.imports import IMPORTING

if TYPE_CHECKING:
    import jax

Devices: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"
_SIZE = re.compile(r"\s*(\d+\.?\d*)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
_FIRST_USE: dict[str, int] = {}


def parse_memory(memory: object) -> int:
    size = 0.0
    if isinstance(memory, numbers.Real) and np.isfinite(float(memory)):
        size = float(memory)
    elif isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index((match[2] or " ").lower())
    if size < 1:
        raise DataError(f"memory is {show(memory)}.", 'Give a size such as "512MiB" or "4GB", or a number of bytes.')
    return int(size)


@dataclass(frozen=True)
class Compute:
    """Where and how a model computes. Give it to a model as `compute=`.

    Parameters
    ----------
    dtype : {"float64", "float32"}
        Single precision suits GPUs that are slow in double. Sums across tiles stay in float64.
    devices : None, "cpu", "gpu" or JAX devices
        None is JAX's default device, and a word means all local devices of that kind.
    memory : str or int
        The budget for working memory, beyond the input and the results, such as "512MiB".
    progress : bool or "auto"
        Whether to show a bar, or lines if standard error is a pipe or a log. "auto" shows them on long work.

    Examples
    --------
    >>> Compute(dtype="float32", memory="256MiB")
    Compute(dtype='float32', devices=None, memory='256MiB', progress='auto')
    """

    dtype: str = "float64"
    devices: Devices = None
    memory: str | int = "1GiB"
    progress: bool | str = "auto"

    def __post_init__(self) -> None:
        if isinstance(self.dtype, type | np.dtype):
            object.__setattr__(self, "dtype", np.dtype(self.dtype).name)
        check_choice("dtype", self.dtype, ("float64", "float32"))
        check_choice("progress", self.progress, ("auto", True, False))
        parse_memory(self.memory)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        # scikit-learn's clone copies parameters, and devices cannot be copied.
        return self

    def __reduce__(self) -> tuple[Callable[..., "Compute"], tuple[object, ...]]:
        # Nor can they be pickled, so another process looks its own up by their platforms and numbers.
        devices: Any = self.devices
        if not isinstance(devices, str | None):
            devices = [(own.platform, own.id) for own in (devices if isinstance(devices, list | tuple) else [devices])]
        return _unpickled, (self.dtype, devices, self.memory, self.progress)


def _unpickled(dtype: str, devices: Any, memory: str | int, progress: bool | str) -> Compute:
    if isinstance(devices, list):
        with IMPORTING:
            import jax

        found = [own for platform, number in devices for own in jax.local_devices(backend=platform) if own.id == number]
        if len(found) < len(devices):
            raise DataError(
                f"This process lacks some of the devices {devices}.", 'Give Compute(devices="cpu" or "gpu").'
            )
        devices = found
    return Compute(dtype, devices, memory, progress)


def refuse_fork() -> None:
    """A forked process inherits XLA's locks but not its threads, and would wait for them for ever."""
    if _FIRST_USE.setdefault("process", os.getpid()) != os.getpid():
        raise DataError(
            "This process was forked after a fit, and JAX cannot run in such a process.",
            'Start the workers with multiprocessing.get_context("spawn"), or with joblib\'s default backend.',
        )


def find_devices(choice: Devices) -> list[jax.Device]:
    if choice is None:
        default = jax.config.values["jax_default_device"]
        return [default] if isinstance(default, jax.Device) else jax.local_devices(backend=default)[:1]
    if isinstance(choice, str):
        check_choice("devices", choice, ("cpu", "gpu"))
        try:
            return jax.local_devices(backend=choice)
        except RuntimeError:
            raise DataError(
                f"JAX finds no {choice.upper()}.",
                'For an NVIDIA GPU, install the CUDA extra from a checkout of cfda-jax: pip install ".[cuda13]", or '
                '".[cuda12]" for older drivers. Check with nvidia-smi that the driver sees the card.',
            ) from None
    devices = list(choice) if isinstance(choice, list | tuple) else [choice]
    if not devices or any(
        device not in jax.local_devices(backend=getattr(device, "platform", None)) for device in devices
    ):
        raise DataError(f"devices is {show(choice)}.", 'Give "cpu", "gpu" or some of jax.local_devices().')
    return devices


def require_float64(device: jax.Device) -> None:
    """Times, totals and solvers are in float64, whatever the tiles' dtype."""
    just_above_one = np.float64(1 + 2.0**-40)
    try:
        with jax.enable_x64(True):
            has_float64 = float(jax.device_put(just_above_one, device) - 1) > 0
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        has_float64 = False
    if not has_float64:
        raise DataError(
            f"Device {device} cannot compute in float64, which every fit needs for its times and sums.",
            'Give Compute(devices="cpu").',
            "Give --device cpu.",
        )
