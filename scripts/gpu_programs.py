"""What `make gpu-check` runs. It reports sizes, and can say nothing about time.

The library runs on the CPU with a card's hardware, as far as it takes to know each program of a
job. Those are compiled for the card instead. Words as arguments choose among the jobs.
"""

import contextlib
import re
import sys
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import musejax as mj
from musejax._analyses.derivatives.inputs import Inputs
from musejax._analyses.derivatives.plan import Plan, Planner
from musejax._analyses.derivatives.result import USUAL
from musejax._analyses.derivatives.task import SlopesTask
from musejax._base import compile, hardware
from musejax._driver.task import Task
from musejax._guides import fit
from musejax._result.identity import Source

# JAX takes this share of a card. A run keeps two blocks in flight.
USABLE, IN_FLIGHT = 0.75, 2
MOST_FOR_VMAP = 4  # times the scratch memory of one key


class Card(NamedTuple):
    """NVIDIA's published figures."""

    name: str
    gigabytes: int
    capability: tuple[int, int]
    cores: int
    threads: int
    shared: int
    bandwidth: float
    cache: int
    gigahertz: float

    def in_use(self):
        """Within this, the library takes the card's sizes and loops."""
        own = hardware.accelerator(int(USABLE * self.gigabytes * 1e9))
        return mock.patch.object(hardware, "hardware_of", lambda device: own)

    def device(self):
        info = f"""
            threads_per_block_limit: 1024 threads_per_warp: 32 fpus_per_core: 64
            shared_memory_per_block: 49152 shared_memory_per_block_optin: {self.shared}
            shared_memory_per_core: {self.shared} threads_per_core_limit: {self.threads}
            core_count: {self.cores} clock_rate_ghz: {self.gigahertz}
            block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
            memory_bandwidth: {int(self.bandwidth)} l2_cache_size: {self.cache}
            device_memory_size: {self.gigabytes * 10**9}
            registers_per_core_limit: 65536 registers_per_block_limit: 65536
            cuda_compute_capability {{ major: {self.capability[0]} minor: {self.capability[1]} }}"""
        text = f'gpu_device_info {{ {info} }} platform_name: "CUDA"'
        found = topologies.get_topology_desc("", "cuda", target_config=text, topology="1x1x1")
        return found.devices[0]


CARDS = (
    Card("T4", 15, (7, 5), 40, 1024, 65536, 320e9, 4 * 2**20, 1.59),
    Card("A100", 40, (8, 0), 108, 2048, 166912, 1555e9, 40 * 2**20, 1.41),
    Card("H100", 80, (9, 0), 132, 2048, 232448, 3350e9, 50 * 2**20, 1.98),
)
KEY, COUNT = np.zeros(2, np.uint32), np.int32(0)
DATES = np.arange(1, 51) / 50


def basket(assets, dates):
    model = mj.GBM([100.0] * assets, 0.2, 0.05, corr=0.3 if assets > 1 else None)
    return mj.bermudan(model, mj.BasketPut(100.0), np.arange(1, dates + 1) * 3 / dates)


def max_call(assets):
    model = mj.GBM([100.0] * assets, 0.2, 0.05, 0.1)
    return mj.bermudan(model, mj.MaxCall(100.0), np.arange(1, 10) / 3)


def merton():
    """Its guide has a lattice, and sums over discrete outcomes."""
    model = mj.Merton(100, 0.15, 0.05, intensity=0.1, jump_mean=-0.9, jump_vol=0.45)
    return mj.bermudan(model, mj.Put(100), np.arange(1, 17) / 64)


class Foreseen(Exception):
    """A run begins to compile its last program before its fit is made."""


def first_price(card, problem, method=None):
    programs, run, traced = {}, compile._Variant.run, Task._traced

    def running(variant, leaves):
        programs[variant] = leaves
        return run(variant, leaves)

    def rehearsing(variant, leaves, threads):
        programs[variant] = leaves
        results = jax.eval_shape(variant._jitted, *leaves)
        return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), results)

    def last(*args):
        traced(*args)
        raise Foreseen

    with (
        card.in_use(),
        mock.patch.multiple(compile._Variant, run=running, rehearsed=rehearsing),
        mock.patch.object(Task, "_traced", last),
        contextlib.suppress(Foreseen),
    ):
        mj.estimate(problem, 0, 100_000, method=method)
    return [(variant._jitted, leaves) for variant, leaves in programs.items()]


def greeks(card, assets):
    option, method = basket(assets, 3), mj.MUSE()
    wanted = {name: Inputs(option).figure(name) for name in USUAL}
    task, rule = SlopesTask(option, method, [], wanted, id), fit.fit_rule(option, 0, 2048)
    with card.in_use():
        n = task.block_size(tile := method.lanes(option), {})
        planner = Planner(task, wanted, Source((0, 0), "", 32, tile, n), {}, rule)
        plan = Plan.split({}, wanted)[0]
        args = [planner.weighing(plan), planner.following(plan)], KEY, COUNT
    return [(jax.jit(lambda routes, key, count: [x.draws(key, n, count) for x in routes]), args)]


def mapped(card, keys):
    problem = basket(1, 12)
    method = mj.Guided(guide=mj.fit_guide(problem, 0)._replace(origin=None))

    def mean(key):
        return mj.sample(problem, key, 100_000, method=method).values.mean()

    return [(jax.jit(jax.vmap(mean)), (np.zeros((keys, 2), np.uint32),))]


JOBS = {
    "plain, 5 assets": (first_price, basket(5, 3), mj.MUSE()),
    "plain, 1,000 assets": (first_price, basket(1000, 3), mj.MUSE()),
    "put, 50 dates": (first_price, mj.bermudan(mj.GBM(36, 0.2, 0.06), mj.Put(40), DATES)),
    "American put": (first_price, mj.american(mj.GBM(36, 0.2, 0.06), mj.Put(40), 1)),
    "Merton put": (first_price, merton()),
    "swing": (first_price, mj.swing(mj.GBM(36, 0.2, 0.06), mj.Put(40), DATES, rights=5)),
    "max-call, 2 assets": (first_price, max_call(2)),
    "max-call, 5 assets": (first_price, max_call(5)),
    "max-call, 100 assets": (first_price, max_call(100)),
    "Greeks, 100 assets": (greeks, 100),
    "vmap, one key": (mapped, 1),
    "vmap, 32 keys": (mapped, 32),
}


class Size(NamedTuple):
    scratch: int  # bytes
    memory: int  # with its arguments and results
    kernels: int
    waits: int  # loops that end on data, and choices, within a rollout

    @classmethod
    def of(cls, card, function, args):
        sharding = NamedSharding(Mesh([card.device()], "card"), PartitionSpec())

        def shape(x):
            kind = jax.dtypes.canonicalize_dtype(jax.numpy.result_type(x))
            return jax.ShapeDtypeStruct(np.shape(x), kind, sharding=sharding)

        with card.in_use(), jax.default_matmul_precision("highest"):
            lowered = function.lower(*jax.tree.map(shape, args))
        # With no card to ask, XLA must look up or guess the memory that a sort takes.
        program = lowered.compile({"xla_gpu_deviceless_cub_mode": "DEVICELESS_CUB_WITH_FALLBACK"})
        used, text = program.memory_analysis(), program.as_text()
        beside = used.argument_size_in_bytes + used.output_size_in_bytes - used.alias_size_in_bytes
        flow = re.findall(r" (?:while|conditional)\(.*", text)
        return cls(
            scratch=used.temp_size_in_bytes,
            memory=used.temp_size_in_bytes + beside,
            kernels=len(re.findall(r" (?:fusion|custom-call|sort|copy)\(", text)),
            waits=sum("/rollout/" in line and "known_trip_count" not in line for line in flow),
        )


def main(words):
    cards = [card for card in CARDS if card.name in words] or CARDS
    jobs = [job for job in JOBS if any(word in job for word in words)] or JOBS
    print(
        "| Job | Card | Programs | Kernels | Waits in rollouts | Memory, MB |\n" + "|---" * 6 + "|"
    )
    scratch, failures = {}, []
    for job in jobs:
        for card in cards:
            programs, *args = JOBS[job]
            sizes = [Size.of(card, *program) for program in programs(card, *args)]
            # A block holds the results of its programs, and the scratch of one at a time.
            scratch[job, card] = max(size.scratch for size in sizes)
            memory = scratch[job, card] + sum(size.memory - size.scratch for size in sizes)
            *_, kernels, waits = map(sum, zip(*sizes, strict=True))
            row = job, card.name, len(sizes), kernels, waits, f"{memory / 1e6:,.0f}"
            print("|", " | ".join(map(str, row)), "|", flush=True)
            most_scratch = MOST_FOR_VMAP * scratch.get(("vmap, one key", card), np.inf)
            faults = {
                "does not fit": IN_FLIGHT * memory > USABLE * card.gigabytes * 1e9,
                "waits for data in a rollout": waits,
                "multiplies its memory": "32 keys" in job and scratch[job, card] > most_scratch,
            }
            failures += [f"{job} {fault} on the {card.name}" for fault in faults if faults[fault]]
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
