"""The environments, checked against the exact chain, the simulator and Gymnasium's own."""

import subprocess
import sys

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from reference import system
from scipy import stats
from test_extras import EVERYTHING, CalmOrBusy
from test_own_models import Shops, Tank

import jaxinv as ji
from experiments.own_models import DualIndex, Express, Milk
from jaxinv.envs import Env
from jaxinv.envs.worker import Remote

NAME = "jaxinv/PartialBackorder-v0"


def base_stock(observation, most):
    return (29 - observation[..., 0] + observation[..., 1] - observation[..., 2:].sum(-1)).clip(
        0, most
    )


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
    observation, rewards = envs.reset(seed=0)[0], []
    for _ in range(300):
        observation, reward, _, truncated, _ = envs.step(base_stock(observation, 99))
        rewards.append(reward)
    means = np.mean(rewards[100:], 0)
    assert abs(means.mean() - ji.stationary(system(), ji.BaseStock(29)).profit) < 4 * stats.sem(
        means
    )
    assert truncated.all() and not envs.step(np.ones(256))[0].any()


@pytest.mark.parametrize(
    "shop",
    [
        lambda: EVERYTHING,
        pytest.param(lambda: ji.System(CalmOrBusy(0.8), 1, 0.5, 3), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_the_pure_environment_agrees_with_evaluate(key, shop):
    env = Env(shop(), max_steps=500)

    def act(observation):
        return (22 - observation[: 1 + env.default_params.lead_time].sum()).clip(0, env.max_order)

    def episode(key):
        def period(carry, key):
            observation, state, reward, _, _ = env.step(key, carry[1], act(carry[0]))
            return (observation, state), reward

        keys = jax.random.split(key, 501)
        (_, state), rewards = jax.lax.scan(period, env.reset(keys[0]), keys[1:])
        return rewards[101:].mean(), state.shop.period

    means, periods = jax.jit(jax.vmap(episode))(jax.random.split(key, 128))
    run = ji.evaluate(key, shop(), env.as_policy(act), periods=2_000)
    assert abs(means.mean() - run.profit) < 4 * np.hypot(stats.sem(means), run.stderr)
    assert not periods.any()  # a new episode has begun


def test_an_agent_outside_jax_is_a_policy_too():
    env = Env(system(), show_queue=True)
    agent = env.as_policy(lambda observation: base_stock(observation, 999), jittable=False)
    assert ji.stationary(system(), agent).profit == ji.stationary(system(), ji.BaseStock(29)).profit
    assert jnp.isnan(jax.jit(env.step)(key := jax.random.key(0), env.reset(key)[1], 2.5)[2])


def play(envs, actions, **reset):
    """Yield the first observations, and then the results of each step without the info."""
    yield envs.reset(**reset)[0]
    for action in actions:
        yield envs.step(action)[:4]


def test_the_vector_environment_equals_several_single_ones():
    options = dict(system=Express(), max_episode_steps=3)
    ours, theirs = (gymnasium.make_vec(NAME, 3, mode, **options) for mode in (None, "sync"))
    ours.action_space.seed(0)
    actions = [ours.action_space.sample() for _ in range(9)]
    mask = np.array([False, True, False])
    for seed, chosen in (5, None), ([7, 1, 7], None), (None, mask), ([None, 4, None], mask):
        runs = [
            list(
                play(
                    x, actions, seed=seed, options={} if chosen is None else {"reset_mask": chosen}
                )
            )
            for x in (ours, theirs)
        ]
        jax.tree.map(np.testing.assert_array_equal, *runs)
    assert runs[0][-1][3].tolist() != [runs[0][-1][3][0]] * 3  # they are out of step
    with pytest.raises(ValueError, match="needs 3"):
        ours.reset(seed=[1, 2])


@pytest.mark.parametrize(
    ("options", "length"),
    [({}, 1_000), ({"max_episode_steps": 1_020}, 1_020), ({"max_steps": 1_010}, 1_010)],
)
def test_the_length_of_an_episode(options, length):
    env = gymnasium.make(NAME, system=Milk(), **options)
    env.reset(seed=0)
    assert next(t for t in range(1, 2_000) if env.step(3)[3]) == length


ASYNC = """
import gymnasium, jaxinv as ji, jaxinv.envs

class Own(ji.Model):
    p: float
    def init(self): return 0
    def step(self, state, order, chance): return order, {"kept": chance.thin(state, self.p)}
    def prices(self): return {"kept": 1.0}
    def action_limits(self): return 0, 500

rewards = []
for mode in "async", None:
    envs = gymnasium.make_vec("jaxinv/Model-v0", 2, mode, system=Own(0.5))
    envs.reset(seed=3), envs.step([500, 40])
    rewards.append(envs.step([0, 0])[1].tolist())
    envs.close()
assert rewards[0] == rewards[1] and 200 < rewards[0][0] < 300, rewards
"""


@pytest.mark.slow
def test_forked_workers_do_not_hang():
    subprocess.run([sys.executable, "-c", ASYNC], check=True, timeout=200)


def test_in_a_fork_the_environment_runs_in_a_fresh_interpreter(monkeypatch):
    local = gymnasium.make(NAME)
    monkeypatch.setattr("jaxinv.envs._IMPORTING_PROCESS", None)  # as if this were a fork
    with gymnasium.make(NAME) as remote:
        assert isinstance(remote.unwrapped._batch, Remote)
        episodes = [list(play(env, [12] * 6, seed=3)) for env in (local, remote)]
        jax.tree.map(np.testing.assert_array_equal, *episodes)
        with pytest.raises(ValueError, match="whole order"):
            remote.step(-1)


def test_the_action_space_follows_the_layout_of_the_limits():
    assert gymnasium.make(NAME, system=Tank()).action_space == spaces.Box(0, 20, ())
    assert gymnasium.make(NAME, system=Shops()).action_space == spaces.MultiDiscrete([31] * 3)


def test_any_model_in_the_pure_environment(key):
    env, rule = Env(Express(), max_steps=400), DualIndex(3, 8)

    def act(observation):
        return rule.order({"due": observation[0], "net": observation[1]})

    def episode(key):
        def period(carry, _):
            observation, state, reward, done, _ = env.step(key, carry[1], act(carry[0]))
            return (observation, state), (reward, done)

        return jax.lax.scan(period, env.reset(key), length=400)[1]

    rewards, done = jax.vmap(episode)(jax.random.split(key, 64))
    means, truth = rewards[:, 50:].mean(1), ji.stationary(Express(), rule).profit
    assert abs(means.mean() - truth) < 4 * stats.sem(means) and done.sum(1).tolist() == [1] * 64
    assert ji.stationary(Express(), env.as_policy(act)).profit == pytest.approx(truth)
    check_env(gymnasium.make(NAME, system=Express()).unwrapped)
