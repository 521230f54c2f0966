"""Which devices a run uses, and a block function compiled for each of them."""

import contextlib
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from musejax._base.checks import brief, whole
from musejax._base.compile import rehearsal
from musejax._base.hardware import Device as Device
from musejax._base.hardware import default_device
from musejax._base.pytree import PyTree
from musejax._base.settings import settings

Devices = int | Device | Sequence[Device] | None  # as a caller names them
# (key, count, *more) -> the block's outputs, still on the device.
Launch = Callable[..., PyTree]
_MOST_SHARED = 8  # A container may show far more cores than it is allowed to use.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_devices(devices: Devices) -> list[Device]:
    """This process's share of `devices`: None for all, a count, one device or several."""
    local = jax.local_devices()
    if devices is None:
        return local
    if isinstance(devices, jax.sharding.Mesh):
        devices = devices.devices
    if isinstance(devices, int | np.integer):
        if whole("devices", devices) > len(local):
            raise ValueError(
                f"devices is {devices} but JAX has {len(local)} here: pass fewer, or on a CPU call "
                f"jax.config.update('jax_num_cpu_devices', {devices}) right after importing jax"
            )
        return local[:devices]
    listed = np.ravel(np.asarray(devices, object)).tolist()
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices is {brief(devices)}: pass a count, or some of jax.devices()")
    if len(set(listed)) < len(listed) or len({device.platform for device in listed}) > 1:
        raise ValueError(f"devices is {brief(devices)}: pass distinct devices of one platform")
    mine = [d for d in listed if d.process_index == jax.process_index(d.platform)]
    if not mine:
        raise ValueError("devices has none of this process: pass some of jax.local_devices()")
    return mine


def workers(devices: Devices) -> list[Device]:
    """`chosen_devices`. By default JAX makes one device of a whole CPU: it counts once a core."""
    chosen = chosen_devices(devices)
    whole_cpu = devices is None and jax.device_count() == 1 and chosen[0].platform == "cpu"
    return chosen * min(cores(), _MOST_SHARED) if whole_cpu else chosen


def device_name(device: Device) -> str:
    name = f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"
    return name if jax.process_count() == 1 else f"process {device.process_index} {name}"


def traced_for(
    function: Callable[..., PyTree],
    args: tuple[PyTree, ...],
    size: int,
    devices: Sequence[Device],
    *more: PyTree,
) -> Callable[[], list[Launch]]:
    """`function(*args, key, size, count, *more)` for each device. A launch passes `more` anew.

    The function runs `compiled` programs. They are traced now, in the thread where the caller's
    warning filters apply, and begin to compile. The function that is returned waits for that.
    """
    blank = np.zeros(2, np.uint32), np.int32(0), *more
    # CPU devices are labels on one memory and one pool of threads, and calls from several threads
    # run side by side. So they all share one compilation, which takes seconds.
    homes = jax.local_devices(backend="cpu")[:1] if devices[0].platform == "cpu" else devices

    def launch_on(home: Device) -> Launch:
        @functools.cache
        def placed() -> tuple[PyTree, ...]:
            return jax.device_put(args)

        def launch(key: PyTree, *rest: PyTree) -> PyTree:
            with beside([home]):
                return jax.block_until_ready(function(*placed(), key, size, *rest))

        return launch

    found = [launch_on(home) for home in homes]
    leaves, structure = jax.tree.flatten((args, more))
    types = tuple((np.shape(x), getattr(x, "dtype", type(x))) for x in leaves)
    compiled_for = _compiled_for((function, structure, types, size, settings()))
    new = [launch for home, launch in zip(homes, found, strict=True) if home not in compiled_for]
    with rehearsal():
        for launch in new:
            launch(*blank)

    def launches() -> list[Launch]:
        for launch in new:
            launch(*blank)
        compiled_for.update(homes)
        return [found[i % len(homes)] for i in range(len(devices))]

    return launches


@functools.lru_cache(maxsize=8)
def _compiled_for(job: tuple[Any, ...]) -> set[Device]:
    """The devices that have lately run such a job. To rehearse it again would slow a book."""
    return set()


def beside(devices: Sequence[Device]) -> contextlib.AbstractContextManager[object]:
    """Within this, tiles and blocks are sized for these devices, and fits run on one of them."""
    if devices[0].platform == "cpu" and default_device().platform == "cpu":
        return contextlib.nullcontext()  # The setting is part of each program's identity.
    return jax.default_device(devices[0])
