"""JAX settings that a command may change and an import may not: cores, precision, cache, hosts."""

import argparse
import contextlib
import glob
import os
import re
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs

from musejax._base import kept
from musejax._base.checks import warn
from musejax._driver.devices import cores

_JOIN_WITHIN = 300  # seconds until a process that never came ends the others
_SILENT_FOR = 30  # and until a host that fell silent does

_MOST_BYTES = 500 * 10**6  # in the cache folder
# How JAX warns of an entry that it cannot read. It then compiles, but never replaces the entry.
UNREADABLE = "Error reading persistent compilation cache entry for '([^']+)'"


def check_hosts(flags: argparse.Namespace) -> None:
    given = [value is not None for value in (flags.coordinator, flags.processes, flags.process_id)]
    if (any(given) or flags.bind) and not all(given):
        raise ValueError("several hosts need all of --coordinator, --processes and --process-id")
    if all(given) and flags.process_id >= flags.processes:
        raise ValueError(f"--process-id is {flags.process_id}: pass 0 to {flags.processes - 1}")


def configure(flags: argparse.Namespace) -> None:
    if flags.float64:
        jax.config.update("jax_enable_x64", True)
    if flags.no_cache:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        _keep_programs()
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


def _keep_programs() -> None:
    """Keep every compiled program, where JAX was told to or else in the user's cache folder."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if _folder() is not None:
        return
    folder = platformdirs.user_cache_path("musejax", appauthor=False)
    try:
        kept.cache_programs(folder)
    except OSError:
        return
    except ValueError:
        warn(
            f"others can write to {folder}, so no compiled programs are kept there: make it yours "
            "alone with chmod 700, or set JAX_COMPILATION_CACHE_DIR"
        )
        return
    entries = list(folder.glob("*-cache"))
    with contextlib.suppress(OSError):  # Another command may be emptying it too.
        if sum(entry.stat().st_size for entry in entries) > _MOST_BYTES:
            for entry in entries:
                entry.unlink()
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))


def drop_damaged(warning: str) -> bool:
    """Delete the entry that JAX warned of, so that it is written anew. False if none went."""
    found = re.match(UNREADABLE, warning)
    folder = _folder()
    if not found or not folder:
        return False
    # The warning names only the function, so the entries of all its programs go.
    suspects = list(Path(folder).glob(f"{glob.escape(found[1])}-*-cache"))
    try:
        for path in suspects:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(suspects)


def _folder() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
