"""A run that gives a `Result`, and that a checkpoint can resume or extend.

It starts afresh, or from a checkpoint's state once that is known to be this run's. If keys lead to
other draws now, as after an upgrade or on another kind of device, the run migrates: it keeps every
finished draw, and goes on under a key that it has never used.
"""

import contextlib
import dataclasses
import time
from typing import Any

import jax.numpy as jnp
import numpy as np

from musejax._base.checks import warn
from musejax._base.clock import Overdue, work_time
from musejax._base.files import Refusal
from musejax._base.version import VERSION
from musejax._driver.blocks import Halt
from musejax._driver.checkpoint import Checkpoint, RunState
from musejax._driver.devices import beside
from musejax._driver.fingerprint import Setting, fingerprint_later
from musejax._driver.goal import Goal
from musejax._driver.hosts import Team
from musejax._driver.jobs import as_key
from musejax._driver.refining import with_trial
from musejax._driver.run import Interrupted, Ledger, Run
from musejax._driver.task import Arrays, Task, immediate_reward
from musejax._engine.batch import default_tile
from musejax._engine.random import fold
from musejax._estimator.keys import MIGRATION
from musejax._guides.budget import Budget
from musejax._result import tails
from musejax._result.bracket import Bracket
from musejax._result.identity import Source
from musejax._result.result import Result, joined_biases, kind_of_bias
from musejax._result.stored import bracket_record, read_bracket
from musejax._result.tally import Tally

_BRACKET_SHARE = 0.25  # of `max_seconds`


def run_task(
    task: Task,
    key: np.ndarray,
    goal: Goal,
    file: Checkpoint | None,
    team: Team,
    progress: bool | None,
    max_nodes: float,
) -> Any:
    """Load or fit, and draw to the goal. Ctrl-C raises `Interrupted` if any draw is finished."""
    goal = goal._replace(stages=task.stages)
    with beside(task.devices), file or contextlib.nullcontext():
        with goal.enforced():
            state = _starting_state(task, key, goal, file, team, goal.budget(progress))
        try:
            result = StoredRun(task, state, goal, team, file).finish(progress, max_nodes)
        except Interrupted as interrupt:
            raise Interrupted(task.reported(interrupt.result, state.fitted)) from None
        return task.reported(result, state.fitted)


class StoredRun(Run[Tally]):
    def __init__(
        self, task: Task, state: RunState, goal: Goal, team: Team, file: Checkpoint | None
    ) -> None:
        super().__init__(goal, Tally.empty(), team)
        self._task = task
        self._start = state
        self._file = file
        self._kept = state.kept
        self._all, self._whole = (
            Ledger(result._tally, {work.name: work for work in result.devices})
            for result in (state.result, state.whole or state.result)
        )
        self._next_save = 0.0
        # A new run is saved at once, for the sake of its guide.
        self._saved_n = state.result.n if state.result.seconds else None
        self._save_failure: str | None = None
        self._bracket: Bracket | None = None

    def finish(self, progress: bool | None, max_nodes: float) -> Result:
        """The result, with process 0's clock and its news in every process."""
        # If another run took the path during the fit, this one ends here.
        self._team.from_leader(lambda: self._save(first=True))
        unsummed = self._task.unsummed(self._start.fitted, self._goal.certain_draws)
        if not self.reached:
            try:
                with self._goal.enforced():
                    blocks = self._task.blocks(self._start.result._sources[-1], self._start.fitted)
                    self.draw(blocks, progress, max_nodes)
                    self._add_bracket()
            except KeyboardInterrupt:
                if not self._all.drawn.n:
                    raise
                raise Interrupted(self._result()) from None
        result = self._result()
        if unsummed and result.n:
            unsummed.require_met(result.n, result.value, result.stderr)
        seconds, *news = self._team.exchange([result.seconds, self._save_failure])[0]
        notes = (*result._notes, *filter(None, news))
        result = dataclasses.replace(result, seconds=seconds, _notes=notes)
        if result._bracket or not (self._task.has_bracket and result._is_in_doubt):
            return result
        task = self._task
        fitted = self._start.fitted
        taken = self._goal.seconds
        return result._bracketed_by(
            lambda: task.bracket(result, fitted, Goal(None).until(work_time() + taken))
        )

    def _save(self, *, first: bool = False, last: bool = False) -> None:
        began = time.monotonic()
        file = self._file
        n = self._all.drawn.n
        # How the run ended is news, even if no draw is.
        is_due = last or (began >= self._next_save and self._saved_n != n)
        if file is None or not self._team.leads or not is_due:
            return
        result = self._result()
        whole = None if self._whole.drawn is result._tally else self._as_result(self._whole)
        try:
            file.save(self._start._replace(result=result, whole=whole))
            self._saved_n = n
            self._save_failure = None
        except (OSError, Refusal) as error:
            if first and isinstance(error, Refusal):
                raise
            # The draws in memory are worth more than the file, so the run goes on and tries again.
            cause = f"it {error.reason}" if isinstance(error, Refusal) else error.strerror
            failure = f"{file.name} could not be saved ({cause}): {self._task.keeping}"
            if self._save_failure is None:
                warn(failure)
            self._save_failure = failure
        now = time.monotonic()
        self._next_save = now + file.pause(self._goal.seconds, now - began)

    def _result(self) -> Result:
        goal = self._goal
        tally = self._all.drawn
        notes = []
        missed = goal.shortfall(tally)
        complete = missed is None and (self.reached or self._halt in (Halt.TIME, Halt.OVERDUE))
        if not complete:
            cause, remedy = self._why_incomplete()
            notes.append(f"the run {cause}{f' before {missed}' if missed else ''}: {remedy}")
        if self._halt == Halt.OVERDUE and not self.reached:
            remedy = "resume from the checkpoint" if self._file else "pass n or tol alone"
            notes.append(
                f"max_seconds left a block of draws unfinished, so the value is that of the "
                f"{tally.n:,} before it. Slow blocks hold the rare, large corrections, so it is "
                f"biased by about what one of those adds to the mean: {remedy} to finish it"
            )
        if goal.n is not None and tally.n > goal.n:
            notes.append(f"the checkpoint already held more than n={goal.n:,} draws: all are used")
        # A trial counts once. A loaded result has it already, and so do a migrated run's draws.
        if tally is not self._start.result._tally and not self._kept:
            tally = with_trial(tally, self._start.fitted)
        result = self._as_result(self._all._replace(drawn=tally))
        result = dataclasses.replace(result, complete=complete, _notes=tuple(notes))
        if result._is_in_doubt:
            result = dataclasses.replace(result, _notes=(*notes, *self._task.remedies()))
        bracket = self._bracket if tally.n > self._start.result.n else self._start.result._bracket
        return dataclasses.replace(result, _doubts=self._doubts(), _bracket=bracket)

    def _doubts(self) -> tuple[str, ...]:
        return tuple(self._task.doubts(self._all.drawn))

    def _deadline(self) -> float:
        """While the error bar is in doubt, some of the time is kept for a bracket."""
        goal = self._goal
        tally = self._all.drawn
        keeps = self._task.has_bracket and tally.n and tails.doubts(tally, goal.stages)
        return goal.deadline - _BRACKET_SHARE * (goal.max_seconds or 0) * bool(keeps)

    def _add_bracket(self) -> None:
        """It takes no longer than the run did. Process 0 makes it, for all, if any time is left."""
        result = self._result()
        goal = self._goal
        now = work_time()
        if not (self._task.has_bracket and result._is_in_doubt):
            return

        def made() -> object:
            limit = Goal(None).until(min(goal.deadline, now + goal.seconds))
            in_time = now < goal.deadline
            bracket = self._task.bracket(result, self._start.fitted, limit) if in_time else None
            return bracket_record(bracket)

        with contextlib.suppress(Overdue):  # It is then made when it is first read.
            self._bracket = read_bracket(self._team.from_leader(made))
        self._save(last=True)

    def _why_incomplete(self) -> tuple[str, str]:
        resume = "with a checkpoint, the same call goes on from here"
        if self.reached:
            return "reached n", "raise n"
        if self._halt in (Halt.TIME, Halt.OVERDUE):
            return "ran out of max_seconds", resume if self._file else "raise max_seconds"
        return "was interrupted" if self._halt else "was saved", resume

    def _as_result(self, ledger: Ledger[Tally]) -> Result:
        return dataclasses.replace(
            self._start.result,
            seconds=self._start.result.seconds + self._goal.seconds,
            devices=tuple(ledger.devices.values()),
            _tally=ledger.drawn,
        )


def _blank_state(task: Task, key: np.ndarray, is_shared: bool) -> RunState:
    """The run that a call asks for. It `is_shared` with a file or with other processes."""
    problem = task.problem
    method = task.method
    stated = task.stated
    immediate = immediate_reward(problem)
    drawn = task.restored({})[0]
    tile = method.lanes(drawn)
    size = task.block_size(tile, {}) if problem.horizon else 1
    source = Source(as_key(key), task.stream, jnp.finfo(jnp.result_type(float)).bits, tile, size)
    result = Result(
        method=method.name,
        bias=_bias(task, {}),
        caveat=drawn._unmeasured,
        immediate=immediate,
        complete=False,
        seconds=0.0,
        devices=(),
        _notes=(),
        _stages=task.stages,
        _sources=(source,),
        _problem=fingerprint_later(problem, stated[0], immediate),
        _tally=Tally.empty(),
        _has_lower_bound=len(drawn._parts) > 1,
    )
    setting = Setting.of(method, stated[1], problem) if is_shared else Setting(method.name)
    return RunState(result, whole=None, setting=setting, fitted={}, figures=task.figures)


def _starting_state(
    task: Task, key: np.ndarray, goal: Goal, file: Checkpoint | None, team: Team, budget: Budget
) -> RunState:
    """The state, with what the task fits. Process 0 loads or fits that, and tells the others."""
    blank = _blank_state(task, key, is_shared=file is not None or team.size > 1)

    def load_or_fit() -> RunState:
        saved = file and file.saved
        difference = saved and _difference(saved, blank)
        if file and saved and difference and not _has_other_steps(saved, blank):
            reason, remedy = difference
            raise file.refusal(f"is of a run with {reason}", f"{remedy} another path")
        if file and saved and (difference or task.outdates(saved.result._sources[0].stream)):
            file.claim()
            warn(
                f"{file.name} has draws of an earlier release, whose time steps left an error that "
                f"was not measured: it is kept as {file.set_aside()}, and the run starts afresh"
            )
            saved = None
        elif saved and goal.reached(saved.result._tally):
            return saved
        elif file:
            file.claim()
        state = blank
        if saved:
            source = saved.result._sources[-1]
            same = source.stream == task.stream
            suits = same and _is_sized_for_here(source, task, saved.fitted)
            state = _renamed(saved, blank) if suits else _migrated(saved, blank)
            if same and saved.fitted:
                return _with_fitted(state, task, saved.fitted)
            kept = task.migrated(state.result._tally)
            state = state._replace(result=dataclasses.replace(state.result, _tally=kept))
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
    """What was fitted has a say in the size of a block, and in the steps."""
    *earlier, source = state.result._sources
    source = source._replace(block_size=task.block_size(source.tile, fitted))
    bias = _bias(task, fitted)
    bias = joined_biases(state.result.bias, bias) if state.result.n else bias
    result = dataclasses.replace(state.result, bias=bias, _sources=(*earlier, source))
    return state._replace(result=result, fitted=fitted)


def _bias(task: Task, fitted: Arrays) -> str | None:
    biases = task.method.bias_on(task.problem), task.restored(fitted)[0]._bias
    return ", and ".join(filter(None, biases)) or None


def _is_sized_for_here(source: Source, task: Task, fitted: Arrays) -> bool:
    """Whether a stored run's tile and blocks suit this kind of device."""
    problem = task.restored({})[0]
    widest = max(default_tile(task.problem), task.method.lanes(problem), task.method.tile or 0)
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


def _has_other_steps(state: RunState, wanted: RunState) -> bool:
    """Whether it is this call's run, as a release with other schemes for its model made it."""
    theirs, ours = state.result, wanted.result
    is_stepped = "discretised" in (theirs.caveat or "")
    is_same_key = theirs._sources[0].key == ours._sources[0].key
    return is_stepped and is_same_key and theirs._fingerprint.is_earlier_form_of(ours._fingerprint)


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
    if kind_of_bias(state.result.bias) != kind_of_bias(wanted.result.bias):
        return f"draws of another mean ({state.result.bias or state.result.caveat})", "pass"
    return None
