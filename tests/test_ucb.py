"""Algorithm 1, transcribed line by line in exact or double arithmetic, against the learner."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import system

import jaxinv as ji
from jaxinv.learn.ucb import tie_breakers
from jaxinv.simulate.prepared import PreparedModel


def algorithm_1(shop, s_max, q_max, r, h, chi1, chi2, delta, eps1, eps2, lottery):
    """Yields each epoch's policy. `shop(s, q)` plays a period, and returns its inventory position,
    sales and closing stock. `lottery(epoch)` gives the tickets that break ties."""
    policies = list(itertools.product(range(s_max + 1), range(q_max + 1)))
    phi, T = dict.fromkeys(policies, 1), dict.fromkeys(policies, 1)
    _, sales, _ = shop(s_max + q_max, 0)
    R = {(s, q): r * min(s + q, sales) - h * max(s + q - sales, 0) for s, q in policies}
    eta = H = 0
    for epoch in itertools.count(1):
        shrink, log_term, F = max(1, math.sqrt(eta)), math.log(2 * 4**epoch), {}
        for s, q in policies:
            near = [
                x
                for x in policies
                if abs(x[0] - s) <= eps1 / shrink and abs(x[1] - q) <= eps2 / shrink
                if T[x] >= T[s, q]
            ]
            terms = [R[x] + H / T[x] * (math.sqrt(2 * (T[x] - 1) * log_term) + 1) for x in near]
            F[s, q] = math.fsum(terms) / len(near)
        top, tickets = max(F.values()), lottery(epoch)
        s, q = max((x for x in policies if F[x] >= top - 1e-12), key=lambda x: tickets[x])
        yield s, q
        phi[s, q] += 1
        periods = [shop(s, q) for _ in range(2 ** phi[s, q])]
        eta += len(periods)
        valid = list(itertools.dropwhile(lambda x, top=s + q: x[0] > top, periods))
        if valid:
            T[s, q] = len(valid)
            R[s, q] = sum(r * sales - h * closing for _, sales, closing in valid) / len(valid)
        H = chi1 + chi2 * eta**delta


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))]
)
@pytest.mark.parametrize(
    "tuning", [(1e-4, 0, 0.1, 64, 64), (1e-8, 0, 0.1, 6, 3), (0.5, 0.3, 0.4, 20, 5)]
)
def test_same_choices_as_the_transcription(seed, tuning):
    """The transcription runs a plain Python shop. In every period the learner must place the same
    order, and in every epoch choose the same policy."""
    rng, setting = np.random.default_rng(seed), ji.Setting(2, 4.0, s_max=17, q_max=3)
    live = ji.LiveLearner(
        jax.random.key(seed), ji.UCB(*map(float, tuning)), setting, ji.Shelf(20, [0, 0])
    )
    stock, queue, pipeline, time = 20, 0, [0, 0], 0

    def shop(s, q):
        nonlocal stock, queue, time
        pipeline.append(max(s + q * (stock == 0) - stock - sum(pipeline), 0))
        assert live.order() == pipeline[-1]
        position = stock + sum(pipeline)
        wanted = queue + rng.poisson(3)
        supply = stock + pipeline.pop(0)
        sales = min(wanted, supply)
        stock, queue, time = supply - sales, rng.binomial(wanted - sales, 0.5), time + 1
        live.observe(sales)
        return position, sales, stock

    def lottery(epoch):
        tickets = jax.jit(tie_breakers, static_argnums=2)(live.memory.key, epoch, 18 * 4)
        return np.reshape(np.asarray(tickets), (18, 4))

    for epoch, choice in enumerate(algorithm_1(shop, 17, 3, 4, 1, *tuning, lottery), 1):
        assert (live.memory.epoch.number, *live.memory.epoch.parameters) == (
            epoch,
            *choice,
        )
        if time > 300 and epoch > 8:
            break


@pytest.mark.parametrize(
    ("lead_time", "s_max", "q_max"),
    [(2, 43, 4), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(0, 1, 0), (1, 4_095, 15)])],
)
def test_a_study_plays_what_the_stepped_learner_plays(key, lead_time, s_max, q_max):
    """At patience 0 the demands alone fix the path."""
    shop, ranges = system("poisson:10", lead_time, 0), dict(s_max=s_max, q_max=q_max)
    best = ji.SearchResult(ji.SQ(1, 0), ji.evaluate(key, shop, ji.SQ(1, 0)), True)
    study = ji.regret_study(key, shop, {"it": ji.UCB()}, periods=50, seeds=1, best=best, **ranges)

    state = ji.State.empty(lead_time)._replace(on_hand=s_max + q_max)
    own_key = PreparedModel.of(key, shop).agent_key(0)
    live = ji.LiveLearner(own_key, ji.UCB(), study.setting, ji.Shelf(state.on_hand, state.pipeline))
    costs = []
    for demand in np.asarray(ji.rollout(key, shop, ji.SQ(0, 0), periods=300).demand[:50]):
        state, outcome = ji.step(shop, state, live.order(), demand, jnp.zeros_like)
        live.observe(int(outcome.sales))
        costs.append(4 * demand - outcome.profit)
    assert study.regrets["it"].average_profit[-1] == pytest.approx(40 - np.mean(costs), rel=1e-5)


def test_ties_are_broken_at_random():
    setting, first = ji.Setting(2, 4.0, s_max=17, q_max=3), set()
    for seed in range(20):
        live = ji.LiveLearner(jax.random.key(seed), ji.UCB(1e-4), setting, ji.Shelf(20, [0, 0]))
        live.observe(3)
        first.add(tuple(live.memory.epoch.parameters.tolist()))
    assert len(first) > 10


@pytest.mark.slow
def test_a_grid_of_100_000_policies_runs(key):
    """Its memory is too large for one native routine."""
    shop, sizes = system(), {"periods": 20, "warmup": 0}
    setting = ji.learn.setting_for(shop, s_max=1_999, q_max=49)
    result = ji.evaluate(key, shop, ji.UCB(), setting=setting, seeds=16, **sizes)
    assert result.in_range and result.averages["order"] > result.averages["sales"] > 0
