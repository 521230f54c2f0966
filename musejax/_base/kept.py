"""Compiled programs on disk, found without tracing them.

JAX's own cache finds a program by its traced and lowered code, so a second process still spends
seconds on those two steps. Ours is known by its function, its arguments' structure and our source,
which cuts that wait to about a fifth.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import uuid
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from musejax._base import files
from musejax._base.checks import brief
from musejax._base.hardware import default_device

_folder: Path | None = None


def cache_programs(folder: str | os.PathLike[str] | None) -> None:
    """Keep compiled programs in a folder, so that a later process need not compile or trace them.

    The files are specific to the versions of musejax and JAX, and to the processor or card. Delete
    them at any time. Two kinds of program are not kept: one that holds a class of yours, such as a
    `Model`, and one that calls a library, such as LAPACK. JAX's own `jax_compilation_cache_dir`
    keeps those, and your own `jit`s. With or without a folder, a process keeps its last 128
    programs in memory.

    | Compiles nothing | Compiles again |
    |---|---|
    | a new key, spot, strike, `r` or starting stage | a new shape, or a new `n` in `sample` |
    | a put or a call on one `GBM` asset with other dates | a barrier where there was none |
    | another number of a swing's rights, while its grid has room | another number of actions |
    | a new function with the same operations | other operations, or another constant index |
    | a new float or array in a closure | a new number in `jax.checkpoint` or a custom derivative |

    Args:
        folder: where to keep them, or None to stop. The files are machine code, and are run. So a
            folder that others can write to is refused, and a new one is made yours alone.

    Examples:
        >>> mj.cache_programs("musejax-cache")
    """
    global _folder
    if folder is not None:
        if not isinstance(folder, str | os.PathLike):
            raise TypeError(f"folder is {brief(folder)}: pass a path, or None")
        folder = Path(folder).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not is_private(folder):
            raise ValueError(
                f"folder {folder} is open to others, who could plant code in it: make it yours "
                "alone with chmod 700, or pass another"
            )
    _folder = folder


def is_private(folder: Path) -> bool:
    stat = folder.stat()
    return os.name != "posix" or (stat.st_uid == os.geteuid() and not stat.st_mode & 0o022)


def folder() -> Path | None:
    return _folder


def path_for(
    folder: Path, name: str, identity: Hashable, structures: tuple[Any, ...]
) -> Path | None:
    """None if the program may depend on code that is not ours, whose changes we cannot see."""
    text = repr((identity, structures))
    modules = re.findall(r"<(?:class ')?([\w.]+)\.\w+(?:'>| object)", text)
    if not all(map(_is_ours, structures)) or not all(map(_is_known, modules)):
        return None
    text = re.sub(" at 0x[0-9a-f]+", "", repr((text, _environment())))
    return folder / f"{name}-{hashlib.sha256(text.encode()).hexdigest()}-cache"


def load(path: Path) -> Compiled | None:
    """For the default device. A missing or damaged file is no error: it is compiled again."""
    device = default_device()
    with contextlib.suppress(Exception):
        whole = path.read_bytes()
        digest, data = whole[:32], whole[32:]
        if hashlib.sha256(data).digest() == digest:
            code, takes, gives = pickle.loads(data)
            return serialize_executable.deserialize_and_load(
                code, takes, gives, backend=device.client, execution_devices=[device]
            )
    return None


def compile_and_save(path: Path, lowered: Lowered, options: dict[str, Any]) -> Compiled:
    # A call of a library, such as LAPACK, is set up while JAX lowers it. A process that only loaded
    # the program would crash there. JAX's own cache lowers first, and can keep those.
    if "custom_call" in lowered.as_text():
        return lowered.compile()
    # A program that JAX read from its own cache is saved without its machine code, and then fails
    # when it runs. Turning off a pass that does not exist, with a new name, misses that cache.
    passes = filter(None, [options.get("xla_disable_hlo_passes"), uuid.uuid4().hex])
    program = lowered.compile(options | {"xla_disable_hlo_passes": ",".join(passes)})
    with contextlib.suppress(Exception):
        data = pickle.dumps(serialize_executable.serialize(program))
        files.put(path, hashlib.sha256(data).digest() + data, lambda: True)
    return program


def _is_ours(structure: Any) -> bool:
    """A user's functions are there as their traced operations. Their classes would not be."""
    data = structure.node_data()
    if data is None:
        return True
    kind, fixed = data
    if kind is jax.tree_util.Partial:
        kind = getattr(fixed, "func", fixed)
    is_record = isinstance(kind, type) and issubclass(kind, tuple)
    return (is_record or _is_known(kind.__module__)) and all(map(_is_ours, structure.children()))


def _is_known(module: str) -> bool:
    return module.partition(".")[0] in ("builtins", "jax", "jaxlib", "musejax", "numpy")


@functools.cache
def _environment() -> tuple[str, ...]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    with contextlib.suppress(OSError):  # Code for one processor may crash another.
        features = re.findall(rb"(?:flags|Features).*", Path("/proc/cpuinfo").read_bytes())
        source.update(b"".join(features[:1]))
    machine = platform.machine(), platform.processor(), os.environ.get("XLA_FLAGS", "")
    devices = str(
        [(device.device_kind, device.client.platform_version) for device in jax.devices()]
    )
    return source.hexdigest(), jax.__version__, jaxlib.__version__, devices, *machine
