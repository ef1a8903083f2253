"""The user's choice of precision, devices, memory and progress, and the devices that it stands for."""

import numbers
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import jax
import numpy as np

from cfda_jax.errors import DataError, check_choice, show

Devices: TypeAlias = "str | jax.Device | Sequence[jax.Device] | None"
_SIZE = re.compile(r"\s*(?P<number>\d+\.?\d*)\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?\s*", re.IGNORECASE)
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_FIRST_USE: dict[str, int] = {}


def parse_memory(memory: object) -> int:
    """Give the bytes in a size such as "512MiB" or "4GB", or in a number."""
    size = 0.0
    if isinstance(memory, numbers.Real) and np.isfinite(float(memory)):
        size = float(memory)
    elif isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        base = 1024 if match["binary"] else 1000
        prefix = (match["prefix"] or "").lower()
        size = float(match["number"]) * base ** _POWERS[prefix]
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
        # Devices cannot be pickled either, so the process that loads them looks them up by platform and number.
        devices: Any = self.devices
        if not isinstance(devices, str | None):
            devices = [(device.platform, device.id) for device in _as_list(devices)]
        return _unpickled, (self.dtype, devices, self.memory, self.progress)


def _as_list(devices: Any) -> list[jax.Device]:
    return list(devices) if isinstance(devices, list | tuple) else [devices]


def _look_up(wanted: list[tuple[str, int]]) -> list[jax.Device]:
    """Find this process's devices with these platforms and numbers."""
    devices = []
    for platform, number in wanted:
        devices += [device for device in jax.local_devices(backend=platform) if device.id == number]
    if len(devices) < len(wanted):
        raise DataError(f"This process lacks some of the devices {wanted}.", 'Give Compute(devices="cpu" or "gpu").')
    return devices


def _unpickled(dtype: str, devices: Any, memory: str | int, progress: bool | str) -> Compute:
    if isinstance(devices, list):
        devices = _look_up(devices)
    return Compute(dtype, devices, memory, progress)


def refuse_fork() -> None:
    """Raise in a forked process, which inherits XLA's locks but not its threads, and would wait for ever."""
    if _FIRST_USE.setdefault("process", os.getpid()) != os.getpid():
        raise DataError(
            "This process was forked after a fit, and JAX cannot run in such a process.",
            'Start the workers with multiprocessing.get_context("spawn"), or with joblib\'s default backend.',
        )


def _is_local(device: object) -> bool:
    return device in jax.local_devices(backend=getattr(device, "platform", None))


def find_devices(choice: Devices) -> list[jax.Device]:
    """Give the devices that `Compute.devices` stands for."""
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
    devices = _as_list(choice)
    if not devices or not all(map(_is_local, devices)):
        raise DataError(f"devices is {show(choice)}.", 'Give "cpu", "gpu" or some of jax.local_devices().')
    return devices


def require_float64(device: jax.Device) -> None:
    """Refuse a device without float64. Times, totals and solvers need it, whatever the tiles' dtype."""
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
