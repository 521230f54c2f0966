"""The work that is dealt to a device: a span of blocks, or some children of a huge family.

A family that would take two blocks' work is put off: the walk records its parent and goes on. Any
device then grows some of its children from that record, under keys of their own, and returns their
sums. The block runs again with those sums, and meets the same nodes. All cuts depend on the key and
the block's number alone, so the draws are the same on any number of devices.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from musejax._base.checks import Array
from musejax._base.compile import compiled
from musejax._driver.devices import Launch
from musejax._engine import faults
from musejax._engine.random import fold
from musejax._engine.split import PutOff, Split, size_and_stage
from musejax._estimator.keys import HUGE_FAMILY
from musejax._methods.method import Method
from musejax._methods.sample import drawn
from musejax._problem.problem import Problem
from musejax._result.tally import Digest, Tally

# A family is shared out if it takes this many blocks' work. Its block then runs twice.
_HUGE = 2
# Spans grow with the run, so that the one thread that merges them has little to do.
_SPANS_OF_A_LENGTH = 1024
LONGEST_SPAN = 8

Key = tuple[int, int]  # a key's two words, as JSON can hold them
Then = Callable[[Any], None]


class Job(NamedTuple):
    """Its blocks are those from draw `first` on. Block i has the key `fold(key, i)`.

    A job that begins within a block adds its place there, as a second word.
    """

    key: Key
    first: int
    count: int  # type: ignore[assignment]  # hides tuple.count
    parent: tuple[int, ...] | None = None  # as in `Split`
    sums: tuple[tuple[float, ...], ...] | None = None

    def block_key(self, size: int) -> Array:
        """That of its first block."""
        return fold(np.array(self.key, np.uint32), *divmod(self.first, size))


def as_key(words: Array) -> Key:
    return int(words[0]), int(words[1])


class Layout(NamedTuple):
    """How a run is cut into jobs. That depends on nothing but these numbers."""

    key: Key
    size: int
    n: float  # infinite if the run has no fixed end
    longest: int = 1
    opening: int = 0  # If given, the first block is cut in two after so many draws.

    def span(self, first: int) -> int:
        """The draws of a whole job that begins with this one."""
        if first < self.size and (self.opening or first):
            return self.size - first if first else self.opening
        blocks = 1 << max((first // self.size // _SPANS_OF_A_LENGTH).bit_length() - 1, 0)
        return self.size * min(blocks, self.longest)

    def job(self, first: int) -> Job:
        return Job(self.key, first, int(min(self.span(first), self.n - first)))


class HugeFamily(NamedTuple):
    """Children that were put off."""

    key: Key
    size: int
    piece: int  # as many as are about a block's work
    parent: tuple[int, ...]


class Held(NamedTuple):
    """A block that must run again, once these families' sums are known."""

    first: int
    families: tuple[HugeFamily, ...]


class Done(NamedTuple):
    """What a job's blocks came to, apart from those that are held."""

    tally: Tally
    sums: tuple[float, ...]  # if the job has a parent
    held: tuple[Held, ...] = ()

    def merged(self, later: "Done") -> "Done":
        sums = tuple(np.add(self.sums or 0, later.sums or 0).tolist()) if later.sums else self.sums
        return Done(self.tally.merged(later.tally), sums, self.held + later.held)


def blank_split(problem: Problem, method: Method, size: int) -> Split:
    """For blocks of this size."""
    stages = range(1 if method._runs_on_host else problem.horizon)  # Guided runs put none off.
    nodes = np.array([method.expected_nodes(problem._replace(start=np.int32(k))) for k in stages])
    return Split.blank(problem, np.minimum(_HUGE * size * nodes[0] / nodes, 1e30))


def digest_block(
    problem: Problem, method: Method, key: Array, n: int, count: Array, split: Split
) -> tuple[Digest, PutOff | None, jax.Array | None]:
    """What `Worker` launches. The digest is a program of its own, which all problems share."""
    draws = drawn(problem, method, key, n, count, split)
    return digested(draws._replace(put_off=None, sums=None), count), draws.put_off, draws.sums


digested = compiled(Digest.of, light=True)


class Worker(NamedTuple):
    """Does a job with `launch(key, count, split)`, which runs `digest_block`."""

    size: int
    blank: Split

    def do(self, launch: Launch, job: Job) -> Done:
        split = self.blank
        if job.parent:
            split = split._replace(parent=np.array(job.parent, split.parent.dtype))
        if job.sums:
            split = split._replace(sums=split.sums.copy())
            split.sums[: len(job.sums), : len(job.sums[0])] = job.sums
        firsts = range(job.first, job.first + job.count, self.size)
        done = functools.reduce(Done.merged, (self._block(launch, job, split, i) for i in firsts))
        if not done.tally.n:
            return done
        batches = done.tally.batches.within(job.first + job.count)
        return done._replace(tally=done.tally._replace(batches=batches))

    def _block(self, launch: Launch, job: Job, split: Split, first: int) -> Done:
        key = job._replace(first=first).block_key(self.size)
        count = min(self.size, job.first + job.count - first)
        digest, put_off, sums = jax.device_get(launch(key, np.int32(count), split))
        faults.raise_if_any(digest.fault)
        if put_off is not None and put_off.found and not job.sums:
            parents = enumerate(put_off.parents[: put_off.found])
            families = tuple(self._family(fold(key, i, HUGE_FAMILY), x) for i, x in parents)
            return Done(Tally.empty(), (), (Held(first, families),))
        if job.parent:
            return Done(Tally.empty(), tuple(sums.tolist()))
        return Done(Tally.of(digest), ())

    def _family(self, key: Array, parent: np.ndarray) -> HugeFamily:
        size, stage = size_and_stage(parent)
        blocks = max(int(np.take(self.blank.most, stage, mode="clip") / _HUGE / self.size), 1)
        return HugeFamily(as_key(key), size, blocks * self.size, tuple(parent.tolist()))


def finish(size: int, start: Callable[[Job, Then], None], job: Job, then: Then) -> None:
    """Start a job, and any that its huge families call for. `then` gets a `Done`, or an error."""

    def each(begin: Callable[[Any, Then], None], items: Sequence[Any], then: Then) -> None:
        """Begin all at once, and pass their outcomes on in order, or the first error."""
        found: dict[int, Any] = {}

        def take(i: int, outcome: Any) -> None:
            found[i] = outcome
            if len(found) == len(items):
                outcomes = [found[i] for i in range(len(items))]
                then(next((x for x in outcomes if isinstance(x, Exception)), outcomes))

        for i, item in enumerate(items):
            begin(item, functools.partial(take, i))

    def merging(then: Then, *earlier: Done) -> Then:
        return lambda x: then(
            x if isinstance(x, Exception) else functools.reduce(Done.merged, [*earlier, *x])
        )

    def share_out(family: HugeFamily, then: Then) -> None:
        pieces = [
            Job(family.key, first, min(family.piece, family.size - first), family.parent)
            for first in range(0, family.size, family.piece)
        ]
        each(functools.partial(finish, size, start), pieces, merging(then))

    def again(held: Held, then: Then) -> None:
        def run(families: Any) -> None:
            if isinstance(families, Exception):
                return then(families)
            count = min(size, job.first + job.count - held.first)
            sums = tuple(done.sums for done in families)
            start(job._replace(first=held.first, count=count, sums=sums), then)

        each(share_out, held.families, run)

    def first_pass(done: Any) -> None:
        if isinstance(done, Exception) or not done.held:
            return then(done)
        each(again, done.held, merging(then, done._replace(held=())))

    start(job, first_pass)
