"""An off-the-shelf PPO beside `train_neural`, against the exact optimum. Run by `make ppo`.

It needs PyTorch and Stable-Baselines3, and so has an environment of its own.
"""

import time

import gymnasium
import jax
import numpy as np
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import jaxinv as ji
import jaxinv.envs
from experiments.common import page, table, with_error
from experiments.runner import ROOT, write_text

STEPS = 2_000_000


class Shops(VecEnv):
    """The native vector environment, as Stable-Baselines3 expects one: it restarts at once."""

    def __init__(self, shops: gymnasium.vector.VectorEnv) -> None:
        self.shops = shops
        super().__init__(shops.num_envs, shops.single_observation_space, shops.single_action_space)

    def reset(self) -> np.ndarray:
        return self.shops.reset(seed=0)[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[dict[str, object]]]:
        seen, rewards, _, is_cut_off, _ = self.shops.step(self.actions)
        if not is_cut_off.all():
            return seen, rewards, is_cut_off, [{} for _ in seen]
        infos = [{"terminal_observation": x, "TimeLimit.truncated": True} for x in seen]
        return self.shops.reset()[0], rewards, is_cut_off, infos

    def get_attr(self, attr_name: str, indices: object = None) -> list[object]:
        return [getattr(self.shops, attr_name)] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = None  # training uses none of them


def by_ppo(system: ji.System) -> ji.Policy:
    """With large batches, a short discount and a falling rate. It sees the queue too."""
    torch.set_num_threads(1)
    shops = gymnasium.make_vec(
        "jaxinv/PartialBackorder-v0", 128, system=system, show_queue=True, max_steps=128
    )
    envs = VecNormalize(Shops(shops), gamma=0.9)
    options = {"n_steps": 64, "batch_size": 1_024, "gamma": 0.9, "gae_lambda": 0.8, "seed": 0}
    agent = sb3.PPO("MlpPolicy", envs, lambda left: 2e-3 * left, **options).learn(STEPS)
    return shops.unwrapped.pure.as_policy(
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
    summary = "Poisson(10), lead time 2, patience 0.7, price 4; one training run of each."
    header = ["method", "gap to `solve` (%)", "core-seconds"]
    write_text(
        ROOT / "results/ppo.md", page("PPO against `train_neural`", summary, table(header, rows))
    )


main()
