"""The state that a run starts from: fresh, or a checkpoint's once it is known to be this run's."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from musejax._base.version import VERSION
from musejax._driver.checkpoint import Checkpoint, State
from musejax._driver.fingerprint import Setting, fingerprint
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.sizing import block_size
from musejax._engine.batch import default_tile
from musejax._engine.random import fold
from musejax._guides.budget import Budget
from musejax._methods.method import Method
from musejax._problem.problem import Problem
from musejax._problem.user import real_scalar
from musejax._result.identity import Source
from musejax._result.result import Result
from musejax._result.tally import Tally

_MIGRATION = 2**32 - 3  # A second word under the user's key that no draw or fit has.


def blank_state(
    problem: Problem, method: Method, stated: tuple[Problem, Method], key: np.ndarray
) -> State:
    """The run that a call asks for, before any fitting or drawing. `stated` has live functions."""
    immediate = immediate_reward(problem)
    size = block_size(problem, method) if problem.horizon else 1
    bits = jnp.finfo(jnp.result_type(float)).bits
    words, tile = (int(key[0]), int(key[1])), method.lanes(problem)
    source = Source(key=words, stream=method.stream, float_bits=bits, tile=tile, block_size=size)
    result = Result(
        method=method.name,
        bias=problem._bias or method.bias,
        caveat=getattr(problem, "caveat", None),
        immediate=immediate,
        complete=False,
        seconds=0.0,
        devices=(),
        _notes=(),
        _stages=problem.horizon - int(problem.start),
        _sources=(source,),
        _problem=fingerprint(problem, stated[0], immediate),
        _tally=Tally.empty(),
    )
    return State(result, whole=None, setting=Setting.of(method, stated[1], problem), fitted={})


def starting_state(
    blank: State,
    problem: Problem,
    method: Method,
    goal: Goal,
    file: Checkpoint | None,
    team: Team,
    budget: Budget,
) -> State:
    """The state, with what the method fits. Process 0 loads or fits that, and tells the others."""

    def load_or_fit() -> State:
        state = blank
        if file and (saved := file.saved):
            if difference := _difference(saved, blank):
                reason, remedy = difference
                raise file.refusal(f"is of a run with {reason}", f"{remedy} another path")
            old, same = saved.result, saved.result._sources[-1].stream == method.stream
            if goal.reached(old._tally, old._stages):
                return saved
            suits = same and _is_sized_for_here(old._sources[-1], problem, method)
            state = saved if suits else _migrated(saved, blank)
            if same and saved.fitted:
                return state._replace(fitted=saved.fitted)
        if problem.horizon == 0:
            return state
        key = np.array(state.result._sources[-1].key, np.uint32)
        fitted = method.ready(problem, fold(key, 0, 1), budget=budget)
        # A guide that the caller passed, and that needed no change, is passed again to resume.
        return state._replace(fitted={} if fitted is method else fitted.fitted_arrays())

    def check_same_call() -> None:
        if difference := _difference(state, blank):
            raise ValueError(
                f"process 0 was given {difference[0]}: call estimate alike in every process"
            )

    if team.size == 1:
        return load_or_fit()
    state = State.read(team.from_leader(lambda: load_or_fit().record()))
    team.each(check_same_call)
    return state


def _is_sized_for_here(source: Source, problem: Problem, method: Method) -> bool:
    """Whether a stored run's tile and blocks suit this kind of device."""
    size = block_size(problem, method._replace(tile=source.tile))
    return source.block_size == size and source.tile <= max(default_tile(problem), method.tile or 0)


def _migrated(saved: State, blank: State) -> State:
    """A run of another release or kind of device, set to go on as a new run would.

    Its finished draws have the right mean whatever made them, so they all stay. The new ones take
    a key of their own, and so are independent of them.
    """
    old, new = saved.result, blank.result._sources[0]
    first, second = fold(np.array(new.key, np.uint32), len(old._sources), _MIGRATION).tolist()
    sources = *old._sources, new._replace(key=(first, second))
    result = dataclasses.replace(old, _sources=sources, _problem=blank.result._problem)
    return blank._replace(result=result, kept=old.n)


def _difference(state: State, wanted: State) -> tuple[str, str] | None:
    """How a state differs from the run asked for, and the start of a sentence on what to do."""
    theirs, ours = state.result._sources[0], wanted.result._sources[0]
    if theirs.float_bits != ours.float_bits:
        setting = f"JAX_ENABLE_X64={int(theirs.float_bits == 64)}"
        return f"float{theirs.float_bits}", f"set {setting}, or pass"
    if not state.result._problem.matches(wanted.result._problem):
        return "another problem", "pass that problem, or"
    if theirs.key != ours.key:
        return f"another key ({theirs.key[0] << 32 | theirs.key[1]})", "pass that key, or"
    name, settings = state.setting.name, wanted.setting
    if name != settings.name:
        return f"another method, {name}", "pass that method, or"
    if state.result._problem.release != VERSION or state.result._sources[-1].stream != ours.stream:
        # The same call of `fit_guide` gives another guide now, so the numbers cannot be compared.
        settings = settings._replace(leaves=state.setting.leaves)
    if not state.setting.matches(settings):
        return f"other settings or another guide for {name}", "pass that method, or"
    if state.result.bias != wanted.result.bias:
        return f"draws of another mean ({state.result.bias})", "pass"
    return None


def immediate_reward(problem: Problem) -> float | None:
    reward: Any = problem.immediate()
    if reward is None:
        return None
    if not isinstance(reward, np.ndarray | np.generic) or reward.size != 1:
        reward = real_scalar("reward", reward)
    if not math.isfinite(reward.item()):
        raise ValueError("reward is NaN or infinite at stage 0: make it finite at today's state")
    return float(reward.item())
