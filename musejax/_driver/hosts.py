"""The processes of a `jax.distributed` job, which exchange small JSON messages in lockstep."""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from musejax._base.clock import Overdue
from musejax._driver.devices import Device

_ERRORS = {
    kind.__name__: kind
    for kind in (
        *(ValueError, TypeError, OverflowError, Overdue, MemoryError),
        *(OSError, KeyboardInterrupt, RuntimeError),
    )
}


class Team:
    """Every process must make the same calls in the same order. Alone, nothing is sent."""

    def __init__(self, *, alone: bool = False) -> None:
        self.size = 1 if alone else jax.process_count()
        self.rank = 0 if self.size == 1 else _mesh().devices.tolist().index(_my_device())

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def exchange(self, message: Any) -> list[Any]:
        """Each process's message, in order of rank."""
        if self.size == 1:
            return [message]
        data = json.dumps(message).encode()
        try:
            longest = int(_gather(np.array([len(data)], np.int32)).max())
            # Few distinct lengths mean few compilations. JSON ignores the padding.
            padded = data.ljust(4096 << 2 * (((longest - 1) // 4096).bit_length() + 1 >> 1))
            rows = _gather(np.frombuffer(padded, np.uint8))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise ConnectionError(
                "lost contact with another process of this job: start the run again, with any "
                "number of processes, and it resumes from its checkpoint if it has one"
            ) from error
        return [json.loads(row.tobytes()) for row in rows]

    def each(self, task: Callable[[], Any]) -> list[Any]:
        """What `task` returns in each process. If it fails in one, it fails in all."""
        try:
            message = {"value": task()}
        except (Exception, KeyboardInterrupt) as error:
            self.exchange({"error": error_record(error)})
            raise
        messages = self.exchange(message)
        for rank, message in enumerate(messages):
            if "error" in message:
                raise read_error(message["error"], f"process {rank}: ")
        return [message["value"] for message in messages]

    def from_leader(self, task: Callable[[], Any]) -> Any:
        """What `task` returns in process 0, the only one to run it."""
        return self.each(task if self.leads else lambda: None)[0]


def error_record(error: BaseException) -> list[str]:
    kind = next((name for name, kind in _ERRORS.items() if isinstance(error, kind)), "RuntimeError")
    return [kind, str(error)]


def read_error(record: list[str], prefix: str = "") -> BaseException:
    return _ERRORS[record[0]](prefix + record[1])


@functools.cache
def _mesh() -> Mesh:
    """One device a process. On the CPU, a message never queues behind an accelerator's blocks."""
    try:
        devices = jax.devices("cpu")
    except RuntimeError:
        devices = jax.devices()
    if len({device.process_index for device in devices}) < jax.process_count():
        devices = jax.devices()
    firsts = {device.process_index: device for device in reversed(devices)}
    return Mesh(np.array([firsts[index] for index in sorted(firsts)]), ("process",))


def _my_device() -> Device:
    return _mesh().local_devices[0]


def _gather(row: np.ndarray) -> np.ndarray:
    """Like `multihost_utils.process_allgather`, which needs equally many devices in each process
    and involves them all."""
    mesh = _mesh()
    rows = jax.make_array_from_single_device_arrays(
        (mesh.size, row.size),
        NamedSharding(mesh, PartitionSpec("process")),
        [jax.device_put(row[None], _my_device())],
    )
    everywhere = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows)
    return np.asarray(jax.block_until_ready(everywhere).addressable_data(0))


def _same(rows: jax.Array) -> jax.Array:
    return rows
