"""All that differs between a CPU and an accelerator. The same code reads it for both."""

import functools
from typing import Any, NamedTuple

import jax

Device = Any  # `jax.Device`, which type checkers cannot read
Options = tuple[tuple[str, Any], ...]  # of XLA


class Hardware(NamedTuple):
    # A CPU core runs a program's kernels and its control flow alike. An accelerator takes its
    # kernels from the host, which must wait for any flag that a loop or a choice depends on.
    is_cpu: bool
    options: Options
    light_options: Options  # for a program that takes longer to compile than a usual job runs it
    # The paths that take a stage together: at most so many numbers of state, and so many lanes.
    part_numbers: int
    part_lanes: int
    # At most, of guided paths. An audit's later rounds have few, and each still takes a whole part.
    path_lanes: int
    tile_lanes: int  # at most, in the parts that one launch follows
    block_numbers: int  # of state in a block's nodes, for some tens of milliseconds of work
    block_draws: int  # at most
    training_paths: int  # that are simulated and learned from together
    guide_type: str | None  # of the products in a network that guides draws, if a shorter one
    speed: float  # at large arrays, as a rough multiple of one CPU core's


# The first splits loops by the number of CPU devices, which would show in the draws' last bits.
# The second gives each scalar of a stage a kernel of its own, which lengthens compilation.
_UNWANTED_PASSES = "cpu-parallel-task-assigner,while-loop-invariant-code-motion"

CPU = Hardware(
    is_cpu=True,
    # None of these relaxes floating-point rules. Leave `xla_cpu_copy_insertion_use_region_analysis`
    # off: it is a little faster, but on JAX 0.12.1 it drops a copy that the tree walk needs.
    options=(
        # XLA stops at 256 bits. The hash runs twice as fast on 512, where the processor has them.
        ("xla_cpu_prefer_vector_width", 512),
        # A tile's operations are too short to gain from running side by side, or from library
        # calls. Products are the exception: without YNNPACK, long ones round by the thread count.
        ("xla_cpu_enable_concurrency_optimized_scheduler", False),
        ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
        # A product that is split among threads waits for the busiest core.
        ("xla_cpu_multi_thread_eigen", False),
        # With the usual emitters, making one kernel of a small loop saves nothing.
        ("xla_disable_hlo_passes", f"{_UNWANTED_PASSES},small-while-loop-hoisting"),
    ),
    # They compile twice as fast, and slow only a stage's arithmetic. JAX 0.12 lacks the first.
    light_options=(
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_backend_optimization_level", 1),
        ("xla_cpu_parallel_codegen_split_count", 1),
        ("xla_disable_hlo_passes", _UNWANTED_PASSES),
    ),
    part_numbers=2**15,  # so that a stage's arrays stay in a core's cache
    part_lanes=2**12,
    path_lanes=2**9,
    tile_lanes=2**13,
    block_numbers=2**23,
    block_draws=2**22,
    training_paths=2**11,
    guide_type=None,
    speed=1,
)

# A guided stage keeps about 25 floats for each number of state, and two blocks are in flight. This
# many bytes a number leave two thirds of the memory to the blocks' draws and to the user.
_BYTES_A_NUMBER = 768
_SMALLEST_CARD = 8 * 10**9  # bytes that are assumed where a device does not say


def accelerator(memory: int) -> Hardware:
    """One on which JAX may use so many bytes. A larger card is taken to be as much faster."""
    numbers = min(1 << (memory // _BYTES_A_NUMBER).bit_length() - 1, 2**26)
    lanes = min(numbers // 16, 2**20)
    return Hardware(
        is_cpu=False,
        # Trying out kernels for each product takes most of a first price. It also picks them by
        # the clock, so that a key's last bits could differ from one process to the next.
        options=(("xla_gpu_autotune_level", 0), ("xla_gpu_enable_triton_gemm", False)),
        light_options=(),
        part_numbers=numbers,
        part_lanes=lanes,
        path_lanes=lanes,
        tile_lanes=lanes,
        block_numbers=32 * numbers,
        block_draws=numbers // 2,
        training_paths=2**14,
        guide_type="float16",  # A T4 has no bfloat16, whose rounding is also eight times as large.
        speed=numbers / 2**19,
    )


def hardware() -> Hardware:
    """That of the device which work goes to. It may be the CPU of a machine that has a GPU."""
    return hardware_of(default_device())


def default_device() -> Device:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


@functools.cache
def hardware_of(device: Device) -> Hardware:
    if device.platform == "cpu":
        return CPU
    return accelerator((device.memory_stats() or {}).get("bytes_limit", _SMALLEST_CARD))
