"""JAX settings that a command may change and an import may not: cores, precision, cache, hosts."""

import argparse
import contextlib
import os
import signal
import sys
from collections.abc import Iterator

import jax
import platformdirs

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
    _set_cache(wanted=not flags.no_cache)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if flags.devices or not chosen:
        # A program that calls `main` after starting JAX keeps the devices it has.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", flags.devices or cores())


def _set_cache(*, wanted: bool) -> None:
    """Keep every compiled program, where JAX was told to or else in the user's cache folder."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = platformdirs.user_cache_path("musejax", appauthor=False)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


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
