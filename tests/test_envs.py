import subprocess
import sys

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
from experiments.own_models import DualIndex, Express, Milk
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


def played(envs, actions, **reset):
    yield envs.reset(**reset)[0]
    for action in actions:
        yield envs.step(action)[:4]


def test_the_vector_environment_is_so_many_single_ones():
    options = dict(system=Express(), max_episode_steps=3)
    ours, theirs = (gymnasium.make_vec(NAME, 3, mode, **options) for mode in (None, "sync"))
    ours.action_space.seed(0)
    actions = [ours.action_space.sample() for _ in range(9)]
    mask = np.array([False, True, False])
    for seed, chosen in (5, None), ([7, 1, 7], None), (None, mask), ([None, 4, None], mask):
        runs = [
            list(
                played(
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


def test_forked_workers_do_not_hang():
    subprocess.run([sys.executable, "-c", ASYNC], check=True, timeout=200)


def test_any_model_in_the_pure_environment(key):
    env, rule = Env(Express(), max_steps=400), DualIndex(3, 8)

    def act(seen):
        return rule.order({"due": seen[0], "net": seen[1]})

    def episode(key):
        def one(now, _):
            seen, state, reward, done, _ = env.step(key, now[1], act(now[0]))
            return (seen, state), (reward, done)

        return jax.lax.scan(one, env.reset(key), length=400)[1]

    rewards, done = jax.vmap(episode)(jax.random.split(key, 64))
    means, truth = rewards[:, 50:].mean(1), ji.stationary(Express(), rule).profit
    assert abs(means.mean() - truth) < 4 * stats.sem(means) and done.sum(1).tolist() == [1] * 64
    assert ji.stationary(Express(), env.as_policy(act)).profit == pytest.approx(truth)
    check_env(gymnasium.make(NAME, system=Express()).unwrapped)
