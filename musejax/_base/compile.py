"""`jax.jit` with the XLA settings that suit the walks."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.stages import Compiled, Lowered, Wrapped

from musejax._base import clock, kept
from musejax._base.hardware import Hardware, Options, hardware
from musejax._base.pytree import PyTree, is_traced
from musejax._base.settings import in_this_threads_settings, in_trace, settings

_Function = Callable[..., PyTree]
_Options = dict[str, Any]  # XLA takes whole numbers too, which JAX's annotations leave out.
_Statics = tuple[tuple[int, Hashable], ...]  # each static argument, with its place

_MOST_PROGRAMS = 128
_REHEARSAL: ContextVar[ThreadPoolExecutor | None] = ContextVar("rehearsal", default=None)
_LOOP: ContextVar[dict[Hashable, _Function] | None] = ContextVar("loop", default=None)


@functools.cache
def _known(options: Options) -> Options:
    """Those that this release of XLA has."""
    nothing = jax.jit(lambda: None).lower()

    def compiles(some: Options) -> bool:
        try:
            nothing.compile(dict(some))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return options if compiles(options) else tuple(x for x in options if compiles((x,)))


def compiled(
    function: _Function,
    *,
    static_argnums: int | tuple[int, ...] = (),
    donated: int | None = None,
    light: bool | Callable[..., bool] = False,
) -> _Function:
    """Like `jax.jit`, for positional arguments, with a bound on the programs that are kept.

    The argument that is `donated` comes before any static one, and its arrays are used up. A
    `light` program gets the hardware's `light_options`. That may be a function of the arguments.
    """
    fixed = np.atleast_1d(static_argnums).tolist()

    @functools.wraps(function)
    def call(*args: PyTree) -> PyTree:
        if clock.is_overdue() and not in_trace():
            raise clock.Overdue
        statics = tuple((i, args[i]) for i in fixed)
        free = [x for i, x in enumerate(args) if i not in fixed]
        loop = _LOOP.get()
        if loop and (again := loop.get((function, statics))):
            return again(free)
        leaves, structures = zip(*map(jax.tree.flatten, free), strict=True)
        every = [leaf for some in leaves for leaf in some]
        shapes = tuple([getattr(leaf, "shape", ()) for leaf in every])
        kinds = set(map(type, every))
        form = hardware(), structures, shapes
        if any(issubclass(kind, jax.core.Tracer) for kind in kinds) or in_trace():
            # JAX takes settings on the outermost call only.
            return _program(function, statics, (), None, *form).jitted(*leaves)
        is_light = light(*args) if callable(light) else light
        options = _known(hardware().options + hardware().light_options * is_light)
        program = _program(function, statics, options, donated, *form)
        threads = _REHEARSAL.get()
        if threads is not None:
            with clock.compiling:
                return program.variant(every).rehearsed(leaves, threads)
        run = program.variant(every).run
        if loop is not None:
            loop[function, statics] = _again(run, free, list(leaves))
        return run(leaves)

    return call


def _again(run: _Function, last: list[PyTree], leaves: list[list[PyTree]]) -> _Function:
    """For a later turn of a loop. Only the arguments that changed are taken apart."""

    def again(args: list[PyTree]) -> PyTree:
        for i, x in enumerate(args):
            if x is not last[i]:
                last[i] = x
                leaves[i] = jax.tree.leaves(x)
        return run(leaves)

    return again


class _Program:
    """For arguments of one structure and shape. It takes the leaves of each."""

    def __init__(
        self,
        function: _Function,
        statics: _Statics,
        options: Options,
        donated: int | None,
        sized_for: Hardware,
        structures: tuple[Any, ...],
        shapes: Hashable,
    ) -> None:
        def precise(*leaves: list[PyTree]) -> PyTree:
            given = [tree.unflatten(some) for tree, some in zip(structures, leaves, strict=True)]
            for place, value in statics:
                given.insert(place, value)
            # Products in TF32, a GPU's default, would change correlations and spoil regressions.
            with jax.default_matmul_precision("highest"):
                return function(*given)

        precise.__name__ = function.__name__
        self.jitted = jax.jit(
            precise, compiler_options=dict(options) or None, donate_argnums=donated
        )
        name = function.__module__, function.__qualname__
        self._identity = *name, statics, options, sized_for, shapes
        self._options = dict(options)
        self._structures = structures
        self._variants: dict[Hashable, _Variant] = {}

    def variant(self, leaves: list[PyTree]) -> "_Variant":
        """For these types, under today's settings."""
        types = [getattr(x, "dtype", type(x)) for x in leaves]
        weak = tuple([getattr(x, "weak_type", False) for x in leaves])
        # A kept program runs on the default device, and a committed argument chooses its own.
        folder = None if any(getattr(x, "committed", False) for x in leaves) else kept.folder()
        key = tuple(map(_canonical(settings()[0]), types)), weak, settings(), folder
        if key not in self._variants:
            identity = self._identity, key[:-1]
            path = folder and kept.path_for(folder, self._identity[1], identity, self._structures)
            self._variants.setdefault(key, _Variant(self.jitted, self._options, path))
        return self._variants[key]


class _Variant:
    """One compilation. With a path it is read from there, or else written there."""

    def __init__(self, jitted: Wrapped, options: _Options, path: Path | None) -> None:
        self._jitted = jitted
        self._options = options
        self._path = path
        self._lock = threading.Lock()
        self._has_run = False
        with clock.compiling:
            self._compiled = None if path is None else kept.load(path)
        self._results = None if self._compiled is None else self._compiled.out_info

    def run(self, leaves: PyTree) -> PyTree:
        if self._has_run:
            return self._launch(leaves)
        with clock.compiling:  # A long program runs on after this returns.
            results = self._launch(leaves)
        self._has_run = True
        return results

    def _launch(self, leaves: PyTree) -> PyTree:
        try:
            if self._path is None:
                return self._jitted(*leaves)
            return (self._compiled or self._compile(self._jitted.lower(*leaves)))(*leaves)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise MemoryError(
                "the job does not fit the device's free memory: free other arrays there, or give "
                "the method a smaller tile or fewer paths, or sample a smaller n"
            ) from error

    def rehearsed(self, leaves: PyTree, threads: ThreadPoolExecutor) -> PyTree:
        if self._results is None:
            lowered = self._jitted.lower(*leaves)
            threads.submit(in_this_threads_settings(self._compile), lowered)
            self._results = lowered.out_info
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), self._results)

    def _compile(self, lowered: Lowered) -> Compiled:
        with self._lock:
            if self._compiled is None and self._path is not None:
                self._compiled = kept.compile_and_save(self._path, lowered, self._options)
            self._compiled = self._compiled or lowered.compile()
            return self._compiled


@functools.cache
def _canonical(has_x64: object) -> Callable[[Any], object]:
    """A type as JAX takes it. Python's own numbers stay apart, as they are weak."""
    return functools.cache(
        lambda x: (
            x
            if isinstance(x, type)
            else jax.dtypes.canonicalize_dtype(x, allow_extended_dtype=True)
        )
    )


# JAX keeps a program for as long as its function lives. Each maps a few hundred pages of code, and
# XLA crashes at Linux's limit of 65,530 maps. So each has a function of its own, kept here alone.
_program = functools.lru_cache(maxsize=_MOST_PROGRAMS)(_Program)


def repeat(step: Callable[..., tuple], carry: tuple) -> tuple:
    """`step(*carry)` once, and then for as long as the last of its results is true.

    On the host the loop is Python's, so `step` may run several programs. Under a trace it is JAX's.
    Either way all turns have the same types, so each program is looked up once, not at every turn.
    """
    if is_traced(carry):
        return lax.while_loop(lambda carry: carry[-1], lambda carry: step(*carry), carry)
    token = _LOOP.set({})
    try:
        carry = step(*carry)
        while carry[-1]:
            carry = step(*carry)
    finally:
        _LOOP.reset(token)
    return carry


@contextlib.contextmanager
def rehearsal() -> Iterator[None]:
    """Within this, `compiled` functions return zeros at once, and compile in other threads.

    A later call with the same shapes finds its program in JAX's cache, or waits for it there.
    """
    threads = ThreadPoolExecutor(2, "musejax")
    token = _REHEARSAL.set(threads)
    try:
        yield
    finally:
        _REHEARSAL.reset(token)
        threads.shutdown(wait=False)
