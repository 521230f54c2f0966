"""The state that a run starts from: fresh, or a checkpoint's once it is known to be this run's."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from musejax._base.version import VERSION
from musejax._driver.checkpoint import Checkpoint, RunState
from musejax._driver.fingerprint import Setting, fingerprint_later
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.jobs import as_key
from musejax._driver.task import Arrays, Task
from musejax._engine.batch import default_tile
from musejax._engine.random import fold
from musejax._estimator.keys import MIGRATION
from musejax._guides.budget import Budget
from musejax._problem.problem import Problem
from musejax._problem.user import real_scalar
from musejax._result.identity import Source
from musejax._result.result import Result
from musejax._result.tally import Tally


def _blank_state(task: Task, key: np.ndarray, is_shared: bool) -> RunState:
    """The run that a call asks for. It `is_shared` with a file or with other processes."""
    problem = task.problem
    method = task.method
    stated = task.stated
    immediate = immediate_reward(problem)
    tile = method.lanes(task.drawn)
    size = task.block_size(tile, {}) if problem.horizon else 1
    source = Source(as_key(key), task.stream, jnp.finfo(jnp.result_type(float)).bits, tile, size)
    result = Result(
        method=method.name,
        bias=problem._bias or method.bias_on(problem),
        caveat=getattr(problem, "caveat", None),
        immediate=immediate,
        complete=False,
        seconds=0.0,
        devices=(),
        _notes=(),
        _stages=task.stages,
        _sources=(source,),
        _problem=fingerprint_later(problem, stated[0], immediate),
        _tally=Tally.empty(),
    )
    setting = Setting.of(method, stated[1], problem) if is_shared else Setting(method.name)
    return RunState(result, whole=None, setting=setting, fitted={}, figures=task.figures)


def starting_state(
    task: Task, key: np.ndarray, goal: Goal, file: Checkpoint | None, team: Team, budget: Budget
) -> RunState:
    """The state, with what the task fits. Process 0 loads or fits that, and tells the others."""
    blank = _blank_state(task, key, is_shared=file is not None or team.size > 1)

    def load_or_fit() -> RunState:
        saved = file and file.saved
        if file and saved and (difference := _difference(saved, blank)):
            reason, remedy = difference
            raise file.refusal(f"is of a run with {reason}", f"{remedy} another path")
        if saved and goal.reached(saved.result._tally):
            return saved
        if file:
            file.claim()
        state = blank
        if saved:
            source = saved.result._sources[-1]
            same = source.stream == task.stream
            suits = same and _is_sized_for_here(source, task, saved.fitted)
            state = _renamed(saved, blank) if suits else _migrated(saved, blank)
            if same and saved.fitted:
                return _with_fitted(state, task, saved.fitted)
        if task.problem.horizon == 0:
            return state
        return _with_fitted(state, task, task.fit(state.result._sources[-1], budget))

    def check_same_call() -> None:
        if difference := _difference(state, blank):
            raise ValueError(
                f"process 0 was given {difference[0]}: call estimate alike in every process"
            )

    if team.size == 1:
        return load_or_fit()
    state = RunState.read(team.from_leader(lambda: load_or_fit().record()))
    team.each(check_same_call)
    return state


def _with_fitted(state: RunState, task: Task, fitted: Arrays) -> RunState:
    """What was fitted has a say in the size of a block."""
    *earlier, source = state.result._sources
    source = source._replace(block_size=task.block_size(source.tile, fitted))
    result = dataclasses.replace(state.result, _sources=(*earlier, source))
    return state._replace(result=result, fitted=fitted)


def _is_sized_for_here(source: Source, task: Task, fitted: Arrays) -> bool:
    """Whether a stored run's tile and blocks suit this kind of device."""
    widest = max(default_tile(task.problem), task.method.lanes(task.drawn), task.method.tile or 0)
    return source.block_size == task.block_size(source.tile, fitted) and source.tile <= widest


def _renamed(saved: RunState, blank: RunState) -> RunState:
    """With this installation's fingerprint and setting, which it can compare more sharply."""
    result = dataclasses.replace(saved.result, _problem=blank.result._problem)
    return saved._replace(result=result, setting=blank.setting)


def _migrated(saved: RunState, blank: RunState) -> RunState:
    """A run of another release or kind of device, set to go on as a new run would.

    Its finished draws have the right mean whatever made them, so they all stay. The new ones take
    a key of their own, and so are independent of them.
    """
    old = saved.result
    new = blank.result._sources[0]
    key = fold(np.array(new.key, np.uint32), len(old._sources), MIGRATION)
    sources = *old._sources, new._replace(key=as_key(key))
    result = dataclasses.replace(old, _sources=sources, _problem=blank.result._problem)
    return blank._replace(result=result, kept=old.n)


def _difference(state: RunState, wanted: RunState) -> tuple[str, str] | None:
    """How a state differs from the run asked for, and the start of a sentence on what to do."""
    theirs = state.result._sources[0]
    ours = wanted.result._sources[0]
    if theirs.float_bits != ours.float_bits:
        setting = f"JAX_ENABLE_X64={int(theirs.float_bits == 64)}"
        return f"float{theirs.float_bits}", f"set {setting}, or pass"
    if not state.result._fingerprint.matches(wanted.result._fingerprint):
        return "another problem", "pass that problem, or"
    if theirs.key != ours.key:
        return f"another key ({theirs.key[0] << 32 | theirs.key[1]})", "pass that key, or"
    if state.figures != wanted.figures:
        return f"other figures ({', '.join(state.figures)})", "ask for those, or pass"
    name = state.setting.name
    settings = wanted.setting
    if name != settings.name:
        return f"another method, {name}", "pass that method, or"
    release = state.result._fingerprint.release
    stream = state.result._sources[-1].stream
    if (release, stream) != (VERSION, ours.stream):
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
