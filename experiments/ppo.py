"""An off-the-shelf PPO beside `train_neural`, against the exact optimum. Run by `make ppo`.

It needs PyTorch and Stable-Baselines3, and so has an environment of its own.
"""

import time

import gymnasium
import jax
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import jaxinv as ji
import jaxinv.envs
from experiments.common import markdown, with_error
from experiments.runner import ROOT, write_text

STEPS = 200_000


def by_ppo(system: ji.System) -> ji.Policy:
    """With the library's defaults, and its normalising. Like the network, it sees the queue."""
    torch.set_num_threads(1)
    shops = [
        gymnasium.make("jaxinv/PartialBackorder-v0", system=system, show_queue=True)
        for _ in range(4)
    ]
    envs = VecNormalize(DummyVecEnv([lambda x=x: x for x in shops]))
    agent = sb3.PPO("MlpPolicy", envs, seed=0).learn(STEPS)
    return shops[0].unwrapped.pure.as_policy(
        lambda seen: agent.predict(envs.normalize_obs(seen), deterministic=True)[0], jittable=False
    )


def main() -> None:
    system, key = ji.System(ji.demand.poisson(10), 2, 0.7, 4), jax.random.key(0)
    best, rows = ji.solve(system), []
    ways = {
        f"PPO (Stable-Baselines3 {sb3.__version__}), {STEPS:,} steps": lambda: by_ppo(system),
        "`train_neural`": lambda: ji.train_neural(key, system).policy,
    }
    for name, train in ways.items():
        start, policy, end = time.process_time(), train(), time.process_time()
        gap = ji.exact.optimality_gap(jax.random.key(1), system, best, policy)
        rows.append([name, with_error(gap.gap_pct, gap.gap_stderr, 3), round(end - start)])
    head = "Poisson(10), lead time 2, patience 0.7, price 4; one training run of each.\n\n"
    write_text(
        ROOT / "results/ppo.md",
        head + markdown(["method", "gap to `solve` (%)", "core-seconds"], rows),
    )


main()
