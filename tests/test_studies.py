"""What a regret study keeps, grids of learners, and learning on any model."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import system

import jaxinv as ji
from jaxinv.learn.ucb import _neighbourhood_sums
from jaxinv.simulate.prepared import PreparedModel
from jaxinv.simulate.statistics import mean_drawn_until

SIZES = {"periods": 50, "seeds": 8}
START = ji.State(47, 0, [0, 0])


class Nudge(ji.Learner):
    rate: float = 0.3

    def init(self, key, setting):
        return jnp.float32(setting.s_max)

    def act(self, setting, memory, shelf):
        return ji.SQ(jnp.round(memory), 0).order(shelf.as_state())

    def update(self, setting, memory, observation):
        return memory + jnp.where(observation.closing == 0, self.rate, -self.rate)

    def record(self, setting, memory):
        return {"s": memory, "pair": jnp.stack([memory, self.rate])}


@pytest.fixture(scope="module")
def study():
    learners = {"grid": Nudge(np.array([0.25, 0.5, 1])), "rule": ji.SQ(25, 2)}
    return ji.regret_study(jax.random.key(0), system(), learners, **SIZES, record=True)


def test_regret_by_path_and_records_are_those_of_a_trajectory(key, study):
    rate, seed, last = 0.5, 5, study.periods - 1
    path, best = (
        ji.rollout(key, system(), x, periods=50, start=START, seed=seed)
        for x in (Nudge(rate), study.best.policy)
    )
    kept = jax.tree.map(lambda x: x[1, seed], study.by_path["grid"])
    earned, long_run = np.cumsum(path.profit)[last], 40 - float(study.best.cost)
    np.testing.assert_allclose(kept.total, study.periods * long_run - earned, atol=1e-3)
    np.testing.assert_allclose(kept.total_excess, np.cumsum(best.profit)[last] - earned, atol=1e-3)
    np.testing.assert_allclose(kept.average * study.periods, kept.total)
    np.testing.assert_allclose(kept.average_excess * study.periods, kept.total_excess)

    levels = 43 + np.cumsum(np.where(path.counts["on_hand"] == 0, rate, -rate))
    np.testing.assert_array_equal(study.records["grid"]["s"][1, seed], levels[last])
    assert study.records["grid"]["pair"][:, 0, -1, 1].tolist() == [0.25, 0.5, 1]
    assert study.records["rule"] == {}


def test_a_grid_of_learners_is_each_of_them(key, study):
    alone = ji.regret_study(key, system(), {"it": Nudge(1.0)}, **SIZES, best=study.best)
    np.testing.assert_allclose(np.array(study.regrets["grid"])[:, 2], alone.regrets["it"])
    assert alone.records == {"it": {}} and len(study) == 4
    np.testing.assert_array_equal(alone.regrets["it"].to_frame().T, alone.regrets["it"])
    table = study.to_frame()
    assert len(table) == 4 * len(study.periods)
    assert (
        table[table.rate == 1].regret_pct.tolist() == study.regrets["grid"].regret_pct[2].tolist()
    )


def test_plots_of_a_study(study):
    left, _ = ji.plots.regret(study, log=True).axes
    assert left.get_yscale() == "log" and left.lines[1].get_label() == "grid, rate = 0.5"
    assert left.lines[1].get_ydata()[-1] == study.by_path["grid"].total_excess[1, :, -1].mean()
    *_, last, best = ji.plots.policy_in_play(study).axes[0].lines
    assert last.get_ydata()[-1] == np.median(study.records["grid"]["s"][2, :, -1])
    assert best.get_ydata()[0] == study.best.policy.s
    with pytest.raises(ValueError, match="record=True"):
        ji.plots.policy_in_play(study._replace(records={}))


@pytest.mark.parametrize("other", [{"patience": 0.6}, {"price": 4.1}])
def test_the_best_policy_of_another_system_is_refused(key, study, other):
    with pytest.raises(ValueError, match="another system"):
        ji.regret_study(key, system(**other), {}, **SIZES, best=study.best)


def test_a_learner_that_needs_its_arrays_whole_keeps_them(key, study):
    class Weighted(Nudge):
        def update(self, setting, memory, observation):
            return memory - self.rate[1]

    learners = {"it": Weighted(np.array([9, 0.0]))}
    with pytest.warns(RuntimeWarning, match="is_grid"):
        result = ji.regret_study(key, system(), learners, **SIZES, best=study.best)
    assert result.regrets["it"].regret_pct.shape == study.periods.shape


def test_a_field_that_only_a_review_reads_makes_a_grid(key, study):
    class Reviewer(ji.EpochLearner):
        steps: tuple

        def init(self, key, setting):
            return jnp.int32(0), jnp.int32(5)

        def act(self, setting, memory, shelf):
            return setting.order(jnp.stack([memory[0], 0]), shelf)

        def note(self, setting, memory, observation):
            return memory[0], memory[1] - 1

        def periods_to_review(self, setting, memory):
            return memory[1]

        def review(self, setting, memory):
            return memory[0] + self.steps[0] + self.steps[1], jnp.int32(5)

        def record(self, setting, memory):
            return {"s": memory[0]}

    learners = {"it": Reviewer((np.array([1, 3]), 1))}
    result = ji.regret_study(key, system(), learners, **SIZES, best=study.best, record=True)
    assert result.records["it"]["s"][:, 0, -1].tolist() == [20, 40]
    assert [x.label for x in result.members()] == ["it, steps[0] = 1", "it, steps[0] = 3"]


def test_the_mean_of_demand_within_a_season(key):
    season = ji.demand.season([ji.demand.poisson(x) for x in (1, 10, 4)])
    prepared = PreparedModel.of(
        key, system().replace(demand=season), ji.State(0, 0, [0, 0], period=1)
    )
    np.testing.assert_allclose(
        mean_drawn_until(prepared, np.array([1, 2, 7])), [10, 14, 40], rtol=1e-5
    )


class Newsvendor(ji.Model):
    demand: ji.Demand

    def init(self):
        return ()

    def step(self, state, order, chance):
        demand = chance.draw(self.demand)
        return (), {"sales": jnp.minimum(order, demand), "bought": order, "demand": demand}

    def prices(self):
        return {"sales": 5.0, "bought": -2.0}


class Fixed(ji.Policy):
    n: int

    def order(self, state):
        return self.n

    @classmethod
    def search_ranges(cls, model):
        return {"n": (2, 17)}


def test_ucb_learns_a_users_model(key):
    """The best order is the 0.6-quantile, and one at random would lose a third of the profit."""
    model, learners = Newsvendor(ji.demand.uniform(0, 9)), {"ucb": ji.UCB(chi1=3.0)}
    study = ji.regret_study(
        key, model, learners, family=Fixed, periods=20_000, seeds=8, record=True
    )
    orders = np.arange(18)
    profits = 5 * np.minimum.outer(orders, np.arange(10)).mean(1) - 2 * orders
    assert study.setting.lowest == (2,) and profits[study.best.policy.n] == pytest.approx(7.5)
    assert np.median(profits[study.records["ucb"]["n"][:, -1]]) == pytest.approx(7.5)
    assert 0 < study.regrets["ucb"].regret_pct[-1] < 10


class Spy(ji.Learner):
    """Orders nothing, and adds up any queue that it is shown."""

    def init(self, key, setting):
        return jnp.int32(0)

    def act(self, setting, memory, shelf):
        return jax.tree.map(jnp.zeros_like, setting.order(np.array(setting.lowest), shelf))

    def update(self, setting, memory, observation):
        SEEN.update(observation.counts)
        return memory + jnp.sum(observation.shelf.backorders, dtype=np.int32)


SEEN = {}
SHOP = ji.demand.poisson(3), 1, 0.9, 4


@pytest.mark.parametrize(
    ("model", "visible"),
    [
        (ji.models.Perishable(*SHOP, shelf_life=2), "order sales on_hand waste"),
        (ji.models.DualSourcing(*SHOP, expedite_cost=1), "expedited regular sales on_hand"),
        (
            ji.models.Network(["a", "b"], [None, "a"], [1, 1], [None, SHOP[0]], 1, 4, 0.9),
            "shop_sales node_on_hand node_received",
        ),
    ],
)
def test_a_learner_sees_no_queue_and_no_demand(key, model, visible):
    SEEN.clear()
    jax.eval_shape(lambda: ji.rollout(key, model, Spy(), periods=2).profit)
    assert set(SEEN) == set(visible.split())
    state = model.init()
    waiting = state._replace(backorders=state.backorders + 7)
    jax.tree.map(np.testing.assert_array_equal, *map(model.learner_view, (state, waiting)))


@pytest.mark.parametrize(
    ("learner", "options", "cause"),
    [
        (ji.UCB(), {}, "family"),
        (ji.GridUCB(), {"family": Fixed}, "UCB learns on any model"),
        (ji.UCB(), {"family": Fixed, "start": "full"}, "start"),
        (ji.UCB(), {"family": Fixed, "q_max": 3}, "q_max"),
    ],
)
def test_bad_studies_of_a_users_model(key, learner, options, cause):
    with pytest.raises(ValueError, match=cause):
        ji.regret_study(key, Newsvendor(ji.demand.poisson(3)), {"it": learner}, **options)


@pytest.mark.parametrize("is_wide", [False, True])
def test_neighbourhoods_of_three_parameters(request, is_wide):
    if is_wide:
        request.getfixturevalue("as_on_a_gpu")
    setting = ji.learn.setting_for(ji.models.DualSourcing(*SHOP, expedite_cost=1))
    setting, rng = setting.replace(ranges=((-2, 2), (3, 6), (0, 2))), np.random.default_rng(0)
    points, radii = np.indices((5, 4, 3)).reshape(3, -1).T, np.float32([2.5, 1, 9])
    periods, values = rng.integers(0, 4, 60), np.float32(rng.random(60))
    is_near = (abs(points[:, None] - points) <= radii).all(-1)
    counts = is_near & (periods >= np.maximum(periods, 1)[:, None])
    sums = jax.jit(lambda *x: _neighbourhood_sums(*x, setting))([values], periods, list(radii))
    np.testing.assert_allclose(sums, [counts.sum(1), counts @ values], rtol=1e-5)


@pytest.mark.parametrize("name", ["ucb", "grid-ucb"])
def test_a_log_of_the_last_release_resumes(key, name):
    """Release f0696d2 made the log. `UCB` still chooses as it did; `GridUCB` need not."""
    logs = json.loads((Path(__file__).parent / "released/second/live.json").read_text())
    log, learner = logs[name], ji.UCB() if name == "ucb" else ji.GridUCB()
    live = ji.LiveLearner(key, learner, ji.Setting(**logs["setting"]), ji.Shelf(*logs["shelf"]))
    asked = []
    for sales, order in zip(log["sales"], log["orders"], strict=True):
        asked.append(live.order())
        live.observe(sales, order)
    assert live.shelf.on_hand == log["on_hand"] and live.shelf.pipeline.tolist() == log["pipeline"]
    assert (asked == log["orders"]) == (name == "ucb")
    assert abs(live.order() - log["next_order"]) <= 2 * (name != "ucb")
