import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from reference import system
from scipy import stats
from test_extras import EVERYTHING, Moods

import jaxinv as ji
from jaxinv.envs import Env

NAME = "jaxinv/PartialBackorder-v0"


def base_stock(seen, most):
    return (29 - seen[..., 0] + seen[..., 1] - seen[..., 2:].sum(-1)).clip(0, most)


def test_gymnasium_accepts_it():
    env = gymnasium.make(NAME)
    check_env(env.unwrapped)
    assert env.reset(seed=0)[0].shape == (3,)  # no queue
    with pytest.raises(ValueError, match="whole order"):
        env.step(-1)


def test_the_vector_environment_agrees_with_the_chain():
    envs = gymnasium.make_vec(
        NAME, 256, system=system(), show_queue=True, max_order=99, max_steps=300
    )
    seen, rewards = envs.reset(seed=0)[0], []
    for _ in range(300):
        seen, reward, _, is_cut, _ = envs.step(base_stock(seen, 99))
        rewards.append(reward)
    means = np.mean(rewards[100:], 0)
    assert abs(means.mean() - ji.stationary(system(), ji.BaseStock(29)).profit) < 4 * stats.sem(
        means
    )
    assert is_cut.all() and not envs.step(np.ones(256))[0].any()


@pytest.mark.parametrize(
    "shop",
    [
        lambda: EVERYTHING,
        pytest.param(lambda: ji.System(Moods(0.8), 1, 0.5, 3), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_pure_environment_agrees_with_evaluate(key, shop):
    env = Env(shop(), max_steps=500)

    def act(seen):
        return (22 - seen[: 1 + env.default_params.lead_time].sum()).clip(0, env.max_order)

    def episode(key):
        def one(now, key):
            seen, state, reward, _, _ = env.step(key, now[1], act(now[0]))
            return (seen, state), reward

        keys = jax.random.split(key, 501)
        (_, state), rewards = jax.lax.scan(one, env.reset(keys[0]), keys[1:])
        return rewards[101:].mean(), state.shop.period

    means, periods = jax.jit(jax.vmap(episode))(jax.random.split(key, 128))
    run = ji.evaluate(key, shop(), env.as_policy(act), periods=2_000)
    assert abs(means.mean() - run.profit) < 4 * np.hypot(stats.sem(means), run.stderr)
    assert not periods.any()  # a new episode has begun


def test_an_agent_outside_jax_is_a_policy_too():
    env = Env(system(), show_queue=True)
    agent = env.as_policy(lambda seen: base_stock(seen, 999), jittable=False)
    assert ji.stationary(system(), agent).profit == ji.stationary(system(), ji.BaseStock(29)).profit
    assert jnp.isnan(jax.jit(env.step)(key := jax.random.key(0), env.reset(key)[1], 2.5)[2])
