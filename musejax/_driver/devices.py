"""Which devices a run uses, and a block function compiled for each of them."""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from musejax._base.checks import brief, whole
from musejax._base.compile import compiler_options

Device = Any
# (key, count) -> the block's outputs, still on the device.
Launch = Callable[[np.ndarray, int], Any]
_MOST_SHARED = 8  # A container may show far more cores than it is allowed to use.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chosen_devices(devices: Any) -> list[Device]:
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


def workers(devices: Any) -> list[Device]:
    """`chosen_devices`. By default JAX makes one device of a whole CPU: it counts once a core."""
    chosen = chosen_devices(devices)
    whole_cpu = devices is None and jax.device_count() == 1 and chosen[0].platform == "cpu"
    return chosen * min(cores(), _MOST_SHARED) if whole_cpu else chosen


def device_name(device: Device) -> str:
    name = f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"
    return name if jax.process_count() == 1 else f"process {device.process_index} {name}"


def launches_for(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    size: int,
    devices: Sequence[Device],
) -> list[Launch]:
    """`function(*args, key, size, count)` for each device."""
    platform = devices[0].platform
    jitted = _jitted(function, size)
    # CPU devices are labels on one memory and one pool of threads, and calls from several threads
    # run side by side. So they all share one compilation, which takes seconds.
    homes = jax.local_devices(backend="cpu")[:1] if platform == "cpu" else devices
    placed = [jax.device_put(args, home) for home in homes]
    # Tracing stays in the caller's thread, where its JAX settings and warning filters apply.
    lowered = [jitted.lower(here, np.zeros(2, np.uint32), np.int32(0)) for here in placed]
    with ThreadPoolExecutor(len(homes)) as threads:
        each = threads.map if len(homes) > 1 else map
        programs = list(each(lambda program: program.compile(), lowered))
    launches = [functools.partial(_launch, *pair) for pair in zip(programs, placed, strict=True)]
    return [launches[i % len(homes)] for i in range(len(devices))]


def _launch(program: Any, args: tuple[Any, ...], key: np.ndarray, count: int) -> Any:
    return jax.block_until_ready(program(args, key, np.int32(count)))


@functools.lru_cache(maxsize=256)
def _jitted(function: Callable[..., Any], size: int) -> Any:
    def block(args: tuple[Any, ...], key: jax.Array, count: jax.Array) -> Any:
        return function(*args, key, size, count)

    return jax.jit(block, compiler_options=compiler_options())
