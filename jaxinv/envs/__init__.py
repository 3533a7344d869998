"""Reinforcement-learning environments for any model that has `action_limits`.

`Env` is an environment of pure JAX functions. If Gymnasium is installed, importing this package
also registers `jaxinv/PartialBackorder-v0` and its alias `jaxinv/Model-v0` with it.

Read `pure` first, which defines `Env`. `batch` runs many copies of an `Env` on NumPy arrays, `gym`
gives those Gymnasium's interfaces, and `worker` lets them run in a forked process.
"""

import os
from importlib.util import find_spec

from jaxinv.envs.pure import Env, EnvState

__all__ = ["Env", "EnvState"]
_IMPORTING_PROCESS = os.getpid()  # a process with another id is a fork, in which JAX may hang

if find_spec("gymnasium"):
    import gymnasium

    for _name in "PartialBackorder", "Model":  # the second name reads better for a user's model
        gymnasium.register(
            f"jaxinv/{_name}-v0",
            entry_point="jaxinv.envs.gym:GymEnv",
            vector_entry_point="jaxinv.envs.gym:GymVectorEnv",
        )
