"""JAX settings that a command may change and an import may not: cores, precision, cache, hosts."""

import argparse
import contextlib
import os
import signal
import sys
from collections.abc import Iterator

import jax

from musejax._cli import cache
from musejax._driver.devices import cores

# Seconds until a process that never came, or a host that fell silent, ends the others.
_JOIN_WITHIN, _SILENT_FOR = 300, 30


def check_hosts(flags: argparse.Namespace) -> None:
    given = [value is not None for value in (flags.coordinator, flags.processes, flags.process_id)]
    if (any(given) or flags.bind) and not all(given):
        raise ValueError("several hosts need all of --coordinator, --processes and --process-id")
    if all(given) and flags.process_id >= flags.processes:
        raise ValueError(f"--process-id is {flags.process_id}: pass 0 to {flags.processes - 1}")


def configure(flags: argparse.Namespace) -> None:
    if flags.float64:
        jax.config.update("jax_enable_x64", True)
    cache.configure(wanted=not flags.no_cache)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if flags.devices or not chosen:
        # A program that calls `main` after starting JAX keeps the devices it has.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", flags.devices or cores())


def join_hosts(flags: argparse.Namespace) -> None:
    jax.distributed.initialize(
        flags.coordinator,
        flags.processes,
        flags.process_id,
        cluster_detection_method="deactivate",
        # JAX would listen on every interface.
        coordinator_bind_address=flags.bind or flags.coordinator,
        initialization_timeout=_JOIN_WITHIN,
        heartbeat_timeout_seconds=_SILENT_FOR,
    )
    # JAX has just set a handler that swallows SIGTERM, which is how a scheduler ends a job.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextlib.contextmanager
def stdout_reserved() -> Iterator[None]:
    """Gloo reports its connections on standard output, where the result alone belongs."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)
