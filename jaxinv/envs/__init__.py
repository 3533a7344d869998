"""Environments for reinforcement learning. Gymnasium's need `pip install gymnasium`."""

from importlib.util import find_spec

from jaxinv.envs.pure import Env, EnvState

__all__ = ["Env", "EnvState"]

if find_spec("gymnasium"):
    import gymnasium

    gymnasium.register(
        "jaxinv/PartialBackorder-v0",
        entry_point="jaxinv.envs.gym:GymEnv",
        vector_entry_point="jaxinv.envs.gym:GymVectorEnv",
    )
