"""Environments for reinforcement learning. Gymnasium's need `pip install gymnasium`."""

import os
from importlib.util import find_spec

from jaxinv.envs.pure import Env, EnvState

__all__ = ["Env", "EnvState"]
_FIRST_PROCESS = os.getpid()  # in a fork of it, JAX may have lost its threads

if find_spec("gymnasium"):
    import gymnasium

    for _name in "PartialBackorder", "Model":  # alike, but the second reads better for your own
        gymnasium.register(
            f"jaxinv/{_name}-v0",
            entry_point="jaxinv.envs.gym:GymEnv",
            vector_entry_point="jaxinv.envs.gym:GymVectorEnv",
        )
