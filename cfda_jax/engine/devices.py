"""Finds the devices of a fit, and refuses those on which it would hang or round."""

import os

import jax
import numpy as np

from cfda_jax.engine.compute import Devices
from cfda_jax.errors import DataError, check_choice, show

_FIRST_USE: dict[str, int] = {}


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
