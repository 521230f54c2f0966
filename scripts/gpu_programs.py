"""What `make gpu-check` runs. It reports sizes, and can say nothing about time.

The library runs on the CPU with an accelerator's sizes, and each program that it would launch is
compiled for the cards instead. Words as arguments choose among the jobs.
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
from musejax._analyses.greeks.control import ControlVariate, frame_of
from musejax._analyses.greeks.job import GreeksTask, draw_greeks
from musejax._analyses.greeks.result import NAMES
from musejax._driver import jobs
from musejax._driver.sizing import block_size
from musejax._guides import fit, runner, training
from musejax._guides.grid import design
from musejax._guides.network import backward, polish
from musejax._problem.node import Node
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
)
KEY, COUNT = np.zeros(2, np.uint32), np.int32(0)


def basket(assets, dates):
    model = mj.GBM([100.0] * assets, 0.2, 0.05, corr=0.3 if assets > 1 else None)
    return mj.bermudan(model, mj.BasketPut(100.0), np.arange(1, dates + 1) * 3 / dates)


def merton():
    """Its guide has a lattice, and sums over discrete outcomes."""
    model = mj.Merton(100, 0.15, 0.05, intensity=0.1, jump_mean=-0.9, jump_vol=0.45)
    return mj.bermudan(model, mj.Put(100), np.arange(1, 17) / 64)


def accelerator_sizes():
    return mock.patch.object(jax, "default_backend", lambda: "gpu")


def block(problem, method):
    size = block_size(problem, method)
    method = method._replace(tile=method.lanes(problem))
    split = jobs.blank_split(problem, method, size)

    def program(problem, method, key, count, split):
        return jobs.digest_block(problem, method, key, size, count, split)

    return program, (problem, method, KEY, COUNT, split)


def plain(assets):
    with accelerator_sizes():
        yield "block", *block(basket(assets, 3), mj.MUSE())


def guided(problem, paths=None):
    """The fit's programs are caught on their way to the CPU."""
    caught = {}
    places = [(training, "_advance"), (polish, "_gather"), (polish, "_solve"), (runner, "followed")]
    places += [(backward, "descend"), (design, "fit_grid")]

    def catching(name, function):
        def call(*args):
            static = {i: x for i, x in enumerate(args) if type(x) is int or isinstance(x, Node)}

            def program(*traced):
                return function.__wrapped__(*(static.get(i, x) for i, x in enumerate(traced)))

            caught[name] = program, [None if i in static else x for i, x in enumerate(args)]
            return function(*args)

        return call

    with accelerator_sizes(), contextlib.ExitStack() as stack:
        for module, name in places:
            stack.enter_context(
                mock.patch.object(module, name, catching(name, getattr(module, name)))
            )
        guide = mj.fit_guide(problem, 0, paths=paths)
        yield from ((f"fit: {name.strip('_')}", *found) for name, found in caught.items())
        yield "block", *block(problem, mj.Guided(guide=guide))


def greeks(assets):
    option, method = basket(assets, 3), mj.MUSE()
    task, rule = GreeksTask(option, method, [], list(NAMES)), fit.fit_rule(option, 0, 2048)
    with accelerator_sizes():
        n = task.block_size(tile := method.lanes(option), {})
        (part,) = task.parts(Source((0, 0), "", 32, tile, n), {})
        variate = ControlVariate.none(jax.device_get(frame_of(option, part.clock)))
        args = *task.arguments([part._replace(rule=rule, variate=variate)]), KEY, COUNT
        yield "block", lambda *args: draw_greeks(*args[:-1], n, args[-1]), args


def mapped():
    problem = basket(5, 12)
    method = mj.Guided(guide=mj.fit_guide(problem, 0, paths=2048))

    def mean(key):
        return mj.sample(problem, key, 100_000, method=method).values.mean()

    with accelerator_sizes():
        yield "one key", mean, (KEY,)
        yield "32 keys", jax.vmap(mean), (np.zeros((32, 2), np.uint32),)


JOBS = {
    "plain, 5 assets": lambda: plain(5),
    "plain, 1,000 assets": lambda: plain(1000),
    "guided, 1 asset, 50 dates": lambda: guided(basket(1, 50)),
    "guided, Merton, 16 dates": lambda: guided(merton()),
    "guided, 100 assets, 50 dates": lambda: guided(basket(100, 50), 2048),
    "Greeks, 100 assets": lambda: greeks(100),
    "vmap of a guided sample": mapped,
}


def compiled_for(card, function, args):
    sharding = NamedSharding(Mesh([card.device()], "card"), PartitionSpec())

    def shape(x):
        kind = jax.dtypes.canonicalize_dtype(jax.numpy.result_type(x))
        return jax.ShapeDtypeStruct(np.shape(x), kind, sharding=sharding)

    with jax.default_matmul_precision("highest"):
        lowered = jax.jit(function).lower(*jax.tree.map(shape, args))
    # With no card to ask, XLA must look up or guess the memory that a sort takes.
    return lowered.compile({"xla_gpu_deviceless_cub_mode": "DEVICELESS_CUB_WITH_FALLBACK"})


def main(words):
    print("| Job | Program | Card | Scratch, MB | Kernels | Loops |\n|---|---|---|---|---|---|")
    scratch, failures = {}, []
    for job in (job for job in JOBS if not words or any(word in job for word in words)):
        for name, function, args in JOBS[job]():
            for card in CARDS:
                program = compiled_for(card, function, args)
                memory, text = program.memory_analysis(), program.as_text()
                scratch[name, card] = size = memory.temp_size_in_bytes
                kernels, loops = (
                    len(re.findall(f" (?:{kinds})\\(", text))
                    for kinds in ("fusion|custom-call|sort|copy", "while")
                )
                row = job, name, card.name, f"{size / 1e6:,.0f}", kernels, loops
                print("|", " | ".join(map(str, row)), "|", flush=True)
                whole = size + memory.argument_size_in_bytes + memory.output_size_in_bytes
                if IN_FLIGHT * whole > USABLE * card.gigabytes * 1e9:
                    failures.append(f"{job}: {name} does not fit the {card.name}")
                if name == "32 keys" and size > MOST_FOR_VMAP * scratch["one key", card]:
                    failures.append(f"{job} multiplies its memory on the {card.name}")
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main(sys.argv[1:])
