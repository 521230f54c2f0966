"""Many devices, simulated: the real dealer and merge, on the measured times of a real run's blocks.

The devices share one process's dealer, whose own time is measured as it goes. Every outcome is
read from JSON, as if another process had sent it. There is no network delay.
"""

import functools
import heapq
import json
import time

import jax
import numpy as np

import musejax as mj
from musejax._base.records import plain, typed
from musejax._driver import jobs
from musejax._driver.blocks import Dealer, Halt
from musejax._driver.devices import traced_for, workers
from musejax._driver.hosts import Team
from musejax._driver.pool import Finished, Pool
from musejax._driver.sizing import block_size
from musejax._result.tally import Tally

KEY = 0, 0


class Recording:
    """Each job of a run of `draws`: its seconds, and its outcome."""

    def __init__(self, option, draws):
        method, devices = mj.MUSE(r=0.6), workers(None)
        self.size, self.jobs = block_size(option, method), {}
        self.blocks = -(-draws // self.size)
        worker = jobs.Worker(self.size, jobs.blank_split(option, method, self.size))
        launches = traced_for(
            jobs.digest_block, (option, method), self.size, devices, worker.blank
        )()

        def timed(launch, job):
            began = time.perf_counter()
            done = worker.do(launch, job)
            self.jobs[job] = time.perf_counter() - began, done
            return done

        with Pool(devices, launches, timed) as pool:
            self.tally = _merged(pool, jobs.Layout(KEY, self.size, self.blocks * self.size))

    def replayed(self, job):
        """A longer run takes the recorded blocks again and again."""
        if job.parent:
            return self.jobs[job]
        seconds, parts = 0.0, []
        for first in range(job.first, job.first + job.count, self.size):
            taken, done = self.jobs[
                job._replace(first=first % (self.blocks * self.size), count=self.size)
            ]
            parts.append(done._replace(held=tuple(x._replace(first=first) for x in done.held)))
            seconds += taken
        done = functools.reduce(jobs.Done.merged, parts)
        if done.tally.n:
            batches = done.tally.batches.within(job.first + job.count)
            done = done._replace(tally=done.tally._replace(batches=batches))
        return seconds, done

    def efficiency(self, draws, devices):
        """The work's time over the devices' number times the finishing time. Blocks that run twice
        count once."""
        pool, n = _Simulated(self, devices), -(-draws // self.size) * self.size
        assert _merged(pool, jobs.Layout(KEY, self.size, n, jobs.LONGEST_SPAN)).n == n
        return pool.useful / devices / pool.tick()


def _merged(pool, layout):
    total = Tally.empty()
    for ready in Dealer(pool, Team(alone=True), layout, splits=True).rounds(lambda: Halt.NO):
        for span in ready:
            total = total.merged(span.outcome)
    return total


class _Simulated:
    """A `Pool` with a clock of its own, which runs while the dealer does, or until a job ends."""

    def __init__(self, recording, devices):
        self._recording, self._devices, self._running = recording, devices, []
        self._now, self._since, self.useful = 0.0, time.thread_time(), 0.0

    def tick(self):
        self._now += time.thread_time() - self._since
        self._since = time.thread_time()
        return self._now

    def room(self, seconds):
        return self._devices - len(self._running)

    def submit(self, number, job):
        self.tick()
        seconds, done = self._recording.replayed(job)
        self.useful += 0 if job.sums else seconds
        heapq.heappush(self._running, (self._now + seconds, number, json.dumps(plain(done))))
        self._since = time.thread_time()  # That was the device's work.

    def collect(self, seconds, *, eager):
        found = []
        if self._running:
            self._now = max(self.tick(), self._running[0][0])
        while self._running and self._running[0][0] <= self._now:
            _, number, text = heapq.heappop(self._running)
            found.append(Finished(number, "", 0.0, typed(jobs.Done, json.loads(text))))
        return found


def study(option, draws):
    assert jax.default_backend() == "cpu"
    recording = Recording(option, draws)
    seconds = [taken for taken, _ in recording.jobs.values()]
    rows = [
        {"draws": n, "devices": devices, "efficiency": recording.efficiency(n, devices)}
        for n in (draws, 100 * draws)
        for devices in (8, 64, 500)
    ]
    times = {"median_seconds": float(np.median(seconds)), "longest_seconds": max(seconds)}
    return {"blocks": recording.blocks, "jobs": len(seconds), **times, "rows": rows}
