"""Longstaff and Schwartz's rule for the two-asset max-call, followed by one CUDA kernel.

A thread takes whole antithetic pairs in its registers, with the fast intrinsics, and the rule's
coefficients are written into the code. Its fit and its compilation are not timed.
"""

import math

import numpy as np

SPOT, STRIKE, RATE, DIVIDEND, VOL, DATES, STEP = 100.0, 100.0, 0.05, 0.1, 0.2, 9, 1 / 3
MOVE = VOL * math.sqrt(STEP)
TIMES = STEP * np.arange(1, DATES + 1)
MEDIANS = SPOT / STRIKE * np.exp((RATE - DIVIDEND - VOL**2 / 2) * TIMES)  # in strikes
DISCOUNTS = STRIKE * np.exp(-RATE * TIMES)
POWERS = [(i, j) for i in range(4) for j in range(4 - i)]  # of the larger and the smaller spot
BLOCKS, THREADS = 2**12, 256

SOURCE = r"""
#define DATES %(dates)d
__device__ constexpr float MEDIANS[DATES] = {%(medians)s};
__device__ constexpr float DISCOUNTS[DATES] = {%(discounts)s};
__device__ constexpr float RULE[DATES][10] = {%(rule)s};

// Philox-4x32 with 10 rounds, by Salmon et al. (2011). One call serves two dates.
__device__ __forceinline__ void philox(unsigned x[4], unsigned first, unsigned second) {
#pragma unroll
    for (int round = 0; round < 10; round++) {
        unsigned long long a = 0xD2511F53ull * x[0], b = 0xCD9E8D57ull * x[2];
        x[0] = unsigned(b >> 32) ^ x[1] ^ first;
        x[1] = unsigned(b);
        x[2] = unsigned(a >> 32) ^ x[3] ^ second;
        x[3] = unsigned(a);
        first += 0x9E3779B9u;
        second += 0xBB67AE85u;
    }
}

// A path that is still running at date k is paid here if the rule stops it.
__device__ __forceinline__
void visit(int k, float a, float b, bool& runs, float& paid, int& nodes) {
    float x = fmaxf(a, b) - 1.0f, y = fminf(a, b) - 1.0f;
    const float* c = RULE[k];
    float going_on = c[0] + y * (c[1] + y * (c[2] + y * c[3]))
        + x * (c[4] + y * (c[5] + y * c[6]) + x * (c[7] + y * c[8] + x * c[9]));
    bool stops = runs && x > fmaxf(going_on, 0.0f);
    nodes += runs;
    paid += stops ? DISCOUNTS[k] * x : 0.0f;
    runs = runs && !stops;
}

extern "C" __global__ void follow(unsigned seed, int pairs, double* sums) {
    unsigned thread = blockIdx.x * blockDim.x + threadIdx.x;
    float sum = 0.0f, squares = 0.0f;
    int nodes = 0;
    for (int pair = 0; pair < pairs; pair++) {
        float u = 0.0f, v = 0.0f, paid = 0.0f;
        bool runs = true, mirror_runs = true;
        unsigned words[4];
#pragma unroll
        for (int k = 0; k < DATES; k++) {
            if (k %% 2 == 0) {
                words[0] = thread, words[1] = pair, words[2] = k, words[3] = 0;
                philox(words, seed, 0);
            }
            float uniform = (words[k %% 2 * 2] + 0.5f) * 0x1p-32f;
            float radius = %(move).9ef * sqrtf(fmaxf(-2.0f * __logf(uniform), 0.0f));
            float angle = int(words[k %% 2 * 2 + 1]) * (3.14159265f * 0x1p-31f);
            u += radius * __cosf(angle);
            v += radius * __sinf(angle);
            visit(k, MEDIANS[k] * __expf(u), MEDIANS[k] * __expf(v), runs, paid, nodes);
            visit(k, MEDIANS[k] * __expf(-u), MEDIANS[k] * __expf(-v), mirror_runs, paid, nodes);
        }
        sum += 0.5f * paid;
        squares += 0.25f * paid * paid;
    }
    sums[3 * thread] = sum;
    sums[3 * thread + 1] = squares;
    sums[3 * thread + 2] = nodes;
}
"""


def fitted_rule(paths=400_000):
    """(dates, powers): the value of going on, in strikes of that date. The last row is zero."""
    shocks = MOVE * np.random.default_rng(0).standard_normal((DATES, paths, 2))
    low, high = np.moveaxis(np.sort(MEDIANS[:, None, None] * np.exp(shocks.cumsum(0))) - 1, 2, 0)
    rule, paid = np.zeros((DATES, len(POWERS))), DISCOUNTS[-1] * np.maximum(high[-1], 0)
    for k in reversed(range(DATES - 1)):
        some = np.flatnonzero(high[k] > 0)
        basis = np.stack([high[k, some] ** i * low[k, some] ** j for i, j in POWERS], axis=1)
        rule[k] = np.linalg.lstsq(basis, paid[some] / DISCOUNTS[k])[0]
        stops = some[high[k, some] > basis @ rule[k]]
        paid[stops] = DISCOUNTS[k] * high[k, stops]
    return rule


def source():
    def listed(numbers):
        return ", ".join(f"{x:.9e}f" for x in numbers)

    rule = ", ".join(f"{{{listed(row)}}}" for row in fitted_rule())
    tables = {"medians": listed(MEDIANS), "discounts": listed(DISCOUNTS), "rule": rule}
    return SOURCE % (tables | {"dates": DATES, "move": MOVE})


def compiled():
    """A function of a seed and the pairs for each thread. It gives value, stderr and nodes."""
    import cupy

    kernel = cupy.RawKernel(source(), "follow", options=("--use_fast_math", "--std=c++17"))
    sums = cupy.empty((BLOCKS * THREADS, 3), np.float64)

    def run(seed, pairs):
        kernel((BLOCKS,), (THREADS,), (np.uint32(seed), np.int32(pairs), sums))
        total, squares, nodes = sums.sum(axis=0).tolist()
        n = pairs * len(sums)
        return total / n, math.sqrt((squares / n - (total / n) ** 2) / n), nodes

    run(0, 1)
    return run
