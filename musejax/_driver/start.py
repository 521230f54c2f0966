"""The state that a run starts from: fresh, or a checkpoint's once it is known to be this run's."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from musejax._driver.checkpoint import Checkpoint, State
from musejax._driver.fingerprint import Program, Setting, fingerprint
from musejax._driver.hosts import Team
from musejax._driver.sizing import block_size
from musejax._engine.batch import real_scalar
from musejax._engine.random import STREAM, fold
from musejax._method import Method
from musejax._problem import Problem
from musejax._result.identity import Source
from musejax._result.result import Result
from musejax._result.tally import Tally


def blank_state(
    problem: Problem, program: Program, method: Method, key: np.ndarray, platform: str
) -> State:
    """The run that a call asks for, before any fitting or drawing."""
    immediate = _immediate(problem)
    size = block_size(problem, method, platform) if problem.horizon else 1
    bits = jnp.finfo(jnp.result_type(float)).bits
    result = Result(
        method=method.name,
        bias=method.bias,
        caveat=getattr(problem, "caveat", None),
        immediate=immediate,
        complete=False,
        seconds=0.0,
        devices=(),
        _notes=(),
        _stages=problem.horizon - int(problem.start),
        _sources=(Source((int(key[0]), int(key[1])), STREAM, bits, method.lanes(problem), size),),
        _problem=fingerprint(problem, program, immediate),
        _tally=Tally.empty(),
    )
    return State(result, None, Setting.of(method, problem, program), {})


def starting_state(
    blank: State, problem: Problem, method: Method, checkpoint: Checkpoint | None, team: Team
) -> tuple[State, Method]:
    """The state and the fitted method. Process 0 loads or fits them, and tells the others."""
    fitted: Method | None = None

    def load_or_fit() -> State:
        nonlocal fitted
        if checkpoint and (saved := checkpoint.load()):
            if difference := _difference(saved, blank):
                reason, remedy = difference
                raise checkpoint.refusal(f"is of a run with {reason}", f"{remedy} another path")
            return saved
        key = np.array(blank.result._sources[0].key, np.uint32)
        fitted = method.ready(problem, fold(key, 0, 1)) if problem.horizon else method
        result = dataclasses.replace(blank.result, method=fitted.name, bias=fitted.bias)
        return blank._replace(result=result, fitted=fitted.fitted_arrays())

    def check_same_call() -> None:
        if difference := _difference(state, blank):
            raise ValueError(
                f"process 0 was given {difference[0]}: call estimate alike in every process"
            )

    if team.size == 1:
        state = load_or_fit()
    else:
        state = State.read(team.from_leader(lambda: load_or_fit().record()))
        team.each(check_same_call)
    if fitted is None:
        fitted = method.restored(problem, state.fitted) if problem.horizon else method
    return state, fitted._replace(tile=state.result._sources[0].tile)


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
    name = state.setting.name
    if name != wanted.setting.name:
        return f"another method, {name}", "pass that method, or"
    if not state.setting.matches(wanted.setting):
        return f"other settings or another guide for {name}", "pass that method, or"
    if theirs.stream != ours.stream:
        return (
            f"another release's random stream ({theirs.stream})",
            "read it with Result.from_json, and merge that with a run under a new key at",
        )
    return None


def _immediate(problem: Problem) -> float | None:
    reward: Any = problem.immediate()
    if reward is None:
        return None
    if not isinstance(reward, np.ndarray | np.generic) or reward.size != 1:
        reward = real_scalar("reward", reward)
    if not math.isfinite(reward.item()):
        raise ValueError("reward is NaN or infinite at stage 0: make it finite at today's state")
    return float(reward.item())
