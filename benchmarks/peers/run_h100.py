"""Compile for an H100 that is not there, and count kernel launches and waits for the host.

A loop whose length the compiler knows launches its body that often. Any other loop, and any
conditional, makes the device report to the host, which then decides.
"""

import json
import os
import re
import time
from collections import Counter
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from jax.experimental import topologies

import jaxinv as ji
from benchmarks import own_model
from jaxinv.simulate.tuning.schedule import BETWEEN_REVIEWS

# The card's published figures, as XLA's target configuration spells them.
DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352 * 10**9,
}
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
PERIODS, BLOCK = 10_000, 1_250  # the engine cuts each quarter of these periods in two


def compiled_text(function) -> str:
    figures = " ".join(f"{name}: {value}" for name, value in DEVICE.items())
    target = (
        'platform_name: "CUDA" runtime_version { major: 13 } dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}"
    )
    card = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(card.devices[0])
    with mock.patch("jax.default_backend", return_value="gpu"):
        program = jax.jit(function, in_shardings=place, out_shardings=place)
        lowered = program.lower(jax.eval_shape(jax.random.key, 0))
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text()


def counts(text: str) -> Counter:
    """`kernels` and `waits` in all; those under a conditional are of one `review`, and kept apart.

    In a review each loop of unknown length is taken once, so its counts are a floor. Outside one,
    the only such loop is that from review to review, taken as often as it is when epochs are long.
    """
    bodies = {block.split()[0]: block.splitlines()[1:] for block in text.split("\n\n") if block}
    review = Counter()

    def count(name: str, in_review: bool) -> Counter:
        total = Counter()
        for line in bodies[name]:
            if not (found := re.search(r"[)\]}] ([a-z][\w-]*)\(", line)):
                continue
            called = dict(re.findall(r"(body|condition|to_apply)=(%[\w.-]+)", line))
            if found[1] == "while":
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                trips = int(known[1]) if known else 1 if in_review else -(-BLOCK // BETWEEN_REVIEWS)
                total += Counter(
                    {k: trips * n for k, n in count(called["body"], in_review).items()}
                )
                if not known:
                    test = count(called["condition"], in_review) + Counter(waits=1)
                    total += Counter({k: (trips + 1) * n for k, n in test.items()})
            elif found[1] == "conditional":
                named = re.findall(r"computations?=(\{.*?\}|%[\w.-]+)", line)
                branches = re.findall(r"%[\w.-]+", " ".join(named))
                dearest = max((count(x, True) for x in branches), key=Counter.total)
                (total if in_review else review).update(dearest)
                total["waits"] += 1
            elif found[1] == "call":
                total += count(called["to_apply"], in_review)
            elif found[1] not in FREE and not found[1].endswith("-done"):
                total["kernels"] += "AllocateBuffer" not in line
        return total

    return count("ENTRY", False) + Counter({f"review_{k}": n for k, n in review.items()})


class Smoother(ji.Learner):
    rate: float

    def init(self, key, setting):
        return np.float32(10)

    def act(self, setting, memory, shelf):
        return ji.SQ(jax.numpy.round(5.2 * memory), 0).order(shelf.as_state())

    def update(self, setting, memory, observation):
        return memory + self.rate * (observation.sales - memory)


def measured(shop, agent) -> dict:
    start = time.perf_counter()
    text = compiled_text(lambda key: ji.evaluate(key, shop, agent, periods=PERIODS))
    seconds, found = time.perf_counter() - start, counts(text)
    return {
        "kernels_per_period": found["kernels"] / PERIODS,
        "waits_per_256_periods": 256 * found["waits"] / PERIODS,
        "compile_seconds": seconds,
    } | {f"least_{name}": n for name, n in found.items() if name.startswith("review")}


SYSTEM = ji.System(ji.demand.poisson(10), lead_time=4, patience=0.7, price=4)
GRID = np.arange(64)[:, None], np.arange(8)
CASES = {
    "grid": (SYSTEM, ji.SQ(*GRID)),
    "own_model": (own_model.SHOP, own_model.Rule(*GRID)),
    "smoothers": (SYSTEM, Smoother(np.linspace(0.001, 0.1, 512))),
    "ucb": (SYSTEM, ji.UCB()),
    "grid-ucb": (SYSTEM, ji.GridUCB()),
    "gradient": (SYSTEM, ji.GradientLearner()),
}
print(json.dumps({name: measured(*case) for name, case in CASES.items()}))
