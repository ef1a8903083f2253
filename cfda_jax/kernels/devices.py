"""All that a kernel knows of its device: how large its blocks of work should be."""

import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

# A GPU waits for the host at each step of a loop, so its tiles and blocks are so many times as large as a CPU's.
ACCELERATOR_SCALE = 64


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


def _default_device() -> jax.Device:
    # The setting is a device, the name of a platform, or None.
    choice = jax.config.values["jax_default_device"]
    return choice if isinstance(choice, jax.Device) else jax.local_devices(backend=choice)[0]


class _TileScale:
    """The scale of JAX's default device, unless a `with` block gives another, as to try a GPU's sizes on a CPU.

    Such a block needs a setting in the key of JAX's traces, where the default device already is. Adding one makes JAX
    trace all of the user's functions again, so that is done only when it is needed.
    """

    def __init__(self) -> None:
        self._setting: Any = None
        self._lock = threading.Lock()

    @property
    def value(self) -> int:
        if self._setting is not None and self._setting.value is not None:
            return self._setting.value
        return ACCELERATOR_SCALE if is_accelerator(_default_device()) else 1

    def __call__(self, scale: int) -> AbstractContextManager[object]:
        if scale == self.value:
            return nullcontext()
        with self._lock:
            if self._setting is None:
                self._setting = jax.make_user_context(None)
        return self._setting(scale)


TILE_SCALE = _TileScale()
"""How many times larger than on a CPU the engine's tiles are. The blocks within a kernel grow with them."""
