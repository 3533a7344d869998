"""The engine against plain Python: users' policies and learners, on every kind of schedule."""

import functools
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import noise_of, system

import jaxinv as ji
from jaxinv.simulate.loop import _Tile
from jaxinv.simulate.tuning import body, scalars

SHORT = dict(periods=290, warmup=10, seeds=1)  # more than one chunk, and one compiled program
MAX_UNITS = 2**23 - 1


def assert_as_in_plain_python(key, shop, policy, family, rows, start=(0, 0, [0, 0])):
    """`family` and `rows` describe the grid `policy` to `reference.simulate`."""
    result = jax.device_get(ji.evaluate(key, shop, policy, start=ji.State(*start), **SHORT))
    demands, stayers = noise_of(key, shop)
    stayers = functools.cache(stayers)
    for i, parameters in enumerate(rows):
        path = reference.simulate(family, parameters, start, demands, stayers)[10:]
        truth = [sum(row[name] for row in path) / 290 for name in ("stock", "queue", "lost")]
        found = result.on_hand[i], result.backorders[i], result.lost[i]
        assert found == pytest.approx(truth, rel=3e-7, abs=0), parameters


def edges(*powers):
    """The numbers around each power of two. The outer two of each four are slow cases."""
    return [
        pytest.param(2**power + step, marks=[] if step in (-1, 0) else [pytest.mark.slow])
        for power in powers
        for step in (-2, -1, 0, 1)
    ]


@pytest.mark.parametrize("patience", [0.3, 0.99])
@pytest.mark.parametrize("edge", [*edges(4, 5, 7, 8, 11, 15, 16), MAX_UNITS - 500])
def test_quantities_at_the_edges_of_each_integer_width(key, edge, patience):
    """Each quantity in turn sits at the edge, while the others would let int16 run."""
    shop, small = system(patience=patience), np.arange(12)
    for s, q, start in [
        (edge - small, 0 * small, (0, 0, [0, 0])),
        (edge + 30 - small, 0 * small, (edge, 0, [10, 10])),
        (30 + small, edge - 30 - small if edge > 50 else small, (40, 0, [0, 0])),
        (30 + small, small, (0, edge, [0, 0])),
        (30 + small, small, (0, 0, [0, edge])),
    ]:
        rows = zip(s.tolist(), q.tolist(), strict=True)
        assert_as_in_plain_python(key, shop, ji.SQ(s, q), "sq", rows, start)


@pytest.mark.parametrize("lump", [254, 256, 510, 1020, 1023])
def test_a_rare_large_demand_among_small_quantities(key, lump):
    shop = system().replace(demand=ji.demand.empirical([0] * 50 + [3] * 49 + [lump]).padded(1024))
    levels = np.arange(244, 256)
    rows = [(s, 0) for s in levels.tolist()]
    assert_as_in_plain_python(key, shop, ji.SQ(levels, 0), "sq", rows)


def test_sums_fill_sixteen_bits(key):
    result = ji.evaluate(key, system("pmf:1"), ji.SQ(np.arange(250, 262), 0), **SHORT)
    assert result.on_hand.tolist() == list(range(250, 262))


class Greedy(ji.Policy):
    """Its sums and products overflow int16 from the smallest of states."""

    s: int

    def order(self, state):
        gap = jnp.maximum(self.s * 3_000 - 3_000 * state.pipeline.sum() - state.on_hand * 3_000, 0)
        return jnp.minimum(gap // 3_000, 70_000) + (state.on_hand * self.s * 200 > 40_000)


def test_a_users_arithmetic_is_that_of_int32(key):
    def greedy(s, stock, queue, pipeline):
        return max(s - stock - sum(pipeline), 0) + (stock * s * 200 > 40_000)

    levels = np.arange(25, 37)
    assert_as_in_plain_python(key, system(), Greedy(levels), greedy, levels.tolist())


OPERATIONS = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, lambda a, b: a // (abs(b) + 1)]
OPERATIONS += [lambda a, b: jnp.where(a > b, -a, b), lambda a, b: jnp.stack([a, b, a]).sum()]


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 9)), min_size=1, max_size=8))
def test_int16_is_used_only_where_it_is_exact(program):
    def function(parameters, stocks):
        values = [*parameters, *stocks, jnp.int32(16), jnp.int32(-30_000)]
        for operation, other in program:
            values.append(operation(values[-1 - other % 4], values[other % len(values)]))
        return jnp.clip(values[-1], 0, 30_000), jnp.int32(values[-1] > 0)

    for parameter, stock in (2047, 255), (-2047, 255), (2047, 0):
        given = jnp.int32(parameter), jnp.int32(stock)
        jaxpr = jax.make_jaxpr(lambda x, y: function((x,), (y,)))(*given)
        apart = list(map(scalars.split, given, (body.PARAMETER_BOUNDS, body.STATE_BOUNDS)))
        narrow = [scalars.join(x, np.int32) for x in scalars.Rewriter(True).run(jaxpr, apart)]
        assert tuple(narrow) == function(given[:1], given[1:])


def sort_and_index(x, i):
    return jnp.sort(x), x[i], x.at[i].set(7), x.at[i].add(x[0]), x[::-1].cumsum(), x.max()


def test_sorting_and_indexing_on_scalars_match_numpy():
    jaxpr = jax.make_jaxpr(sort_and_index)(np.zeros(4, np.int32), np.int32(0))

    @jax.jit
    def rewritten(*arguments):
        inputs = [scalars.split(x, body.STATE_BOUNDS) for x in arguments]
        return [scalars.join(x, np.int32) for x in scalars.Rewriter(True).run(jaxpr, inputs)]

    x = np.array([255, -256, 9, 9], np.int32)
    for i in range(-4, 4):
        is_chosen = np.arange(4) == i % 4
        updated = np.where(is_chosen, 7, x), x + is_chosen * x[0]
        expected = [np.sort(x), x[i], *updated, x[::-1].cumsum(), x.max()]
        jax.tree.map(np.testing.assert_array_equal, rewritten(x, np.int32(i)), expected)


def test_an_unknown_acceleration_is_refused(key, monkeypatch):
    monkeypatch.setenv("JAXINV_HINTS", "no-int16,no-such-thing")
    with pytest.raises(ValueError, match="not no-such-thing"):
        ji.evaluate(key, system(), ji.SQ(30, 1))


class Weekly(ji.Policy):
    s: int

    def order(self, state):
        return jnp.where(state.period % 7 == 0, jnp.maximum(self.s - state.position, 0), 0)


def test_a_policy_can_read_the_period(key):
    def weekly(parameters, stock, queue, pipeline):
        level, clock = parameters
        return max(level - stock - sum(pipeline) + queue, 0) if next(clock) % 7 == 0 else 0

    levels = np.arange(80, 92)
    rows = [(s, iter(range(300))) for s in levels.tolist()]
    assert_as_in_plain_python(key, system(), Weekly(levels), weekly, rows)

    path = ji.rollout(key, system(), Weekly(90), periods=10)
    assert path.state.period.tolist() == list(range(10)) and path.final.period == 10
    later = ji.rollout(key, system(), Weekly(90), periods=10, start=path.final)
    assert np.flatnonzero(later.order).tolist() == [4]
    with pytest.raises(ValueError, match="period"):
        ji.stationary(system(), Weekly(90))


def test_the_top_of_a_cycle_is_not_taken_for_growth(key):
    """Both ends of the run fall on other days of the week than its start."""
    shop, levels = system("pmf:" + "0," * 40 + "0.5,0.5"), Weekly(np.arange(400, 412))
    assert ji.evaluate(key, shop, levels, periods=290, warmup=7, seeds=1).stable.all()


def test_states_and_shelves_unpack_and_map_as_they_did():
    on_hand, backorders, pipeline = state = ji.State(1, 2, np.array([3]), period=4)
    assert (on_hand, backorders, len(state), state._replace(on_hand=0).period) == (1, 2, 3, 4)
    assert pickle.loads(pickle.dumps(state)).period == 4
    assert len(ji.Shelf(1, pipeline)) == 2 and ji.Shelf(1, pipeline).period == 0
    batch = ji.State(np.arange(5), np.zeros(5, int), np.ones((2, 5), int))
    assert jax.vmap(lambda x: x.position, (ji.State(0, 0, 1),))(batch).tolist() == [2, 3, 4, 5, 6]
    assert ji.step(system(lead_time=1), state, 0, 0, jnp.zeros_like)[0].period == 5


class Smoothed(ji.Learner):
    """Orders up to three times a running mean, kept in sixteenths, and rests in period 20."""

    shift: int

    def init(self, key, setting):
        return 160

    def act(self, setting, memory, shelf):
        missing = jnp.maximum(memory * 3 // 16 + 4 - shelf.on_hand - shelf.pipeline.sum(), 0)
        return jnp.where(shelf.period == 20, 0, missing)

    def update(self, setting, memory, observation):
        return memory + (16 * observation.sales - memory) // self.shift


def smoothed_in_plain_python(key, shop, shift):
    (demands, stayers), rows = noise_of(key, shop), []
    mean, stock, queue, pipeline = 160, 0, 0, [0, 0]
    for t, demand in enumerate(demands):
        pipeline.append(0 if t == 20 else max(mean * 3 // 16 + 4 - stock - sum(pipeline), 0))
        stock += pipeline.pop(0)
        sales = min(stock, queue + demand)
        stock, queue = stock - sales, stayers(t, queue + demand - sales)
        mean += (16 * sales - mean) // shift
        rows.append((pipeline[-1], stock))
    return np.array(rows).T


def test_a_grid_of_learners(key):
    shop, shifts = system(), np.arange(2, 14)
    grid = Smoothed(shifts.reshape(3, 4))
    orders, stocks = np.stack([smoothed_in_plain_python(key, shop, x) for x in shifts], 1)
    result = ji.evaluate(key, shop, grid, **SHORT)
    np.testing.assert_allclose(result.on_hand, stocks[:, 10:].mean(1).reshape(3, 4), rtol=1e-6)
    assert (ji.rollout(key, shop, grid, periods=300).order == orders.reshape(3, 4, 300)).all()
    rule = ji.SQ(np.full((3, 4), 30), 1)
    gain = result.profit - ji.evaluate(key, shop, rule, **SHORT).profit
    np.testing.assert_allclose(ji.compare(key, shop, grid, rule, **SHORT).profit, gain, atol=1e-4)

    live = ji.LiveLearner(key, Smoothed(2), ji.Setting(2, 4, 40), ji.Shelf(0, [0, 0], period=19))
    live.observe(0)
    assert live.shelf.period == 20 and live.order() == 0


class Stocktaker(ji.EpochLearner):
    """Every `gap` periods it sets its level by the sales since the last time."""

    gap: int

    def init(self, key, setting):
        return {"level": 35, "sold": 0, "wait": self.gap}

    def act(self, setting, memory, shelf):
        return ji.SQ(memory["level"], 0).order(shelf.as_state())

    def note(self, setting, memory, observation):
        return memory | {"sold": memory["sold"] + observation.sales, "wait": memory["wait"] - 1}

    def periods_to_review(self, setting, memory):
        return memory["wait"]

    def review(self, setting, memory):
        return {"level": 3 * memory["sold"] // self.gap + 4, "sold": 0 * self.gap, "wait": self.gap}


class ReviewsInUpdate(Stocktaker):
    """With an `update` of its own, the engine leaves its reviews to that method."""

    def update(self, setting, memory, observation):
        return super().update(setting, memory, observation)


@pytest.mark.parametrize("gpu", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_reviews_fall_where_update_would_hold_them(key, request, gpu):
    gaps = np.array([3, 64, 70, 256])
    path = ji.rollout(key, system(), ReviewsInUpdate(gaps), periods=300)
    if gpu:
        request.getfixturevalue("as_on_a_gpu")
    result = ji.evaluate(key, system(), Stocktaker(gaps), **SHORT)
    np.testing.assert_allclose(result.lost, path.lost[:, 10:].mean(1), rtol=1e-6)


class Network(ji.Policy):
    net: eqx.nn.MLP
    level: int

    def order(self, state):
        nudge = self.net(jnp.float32(state.pipeline) / 10)[0]
        return jnp.round(jnp.maximum(self.level + 9 * nudge - jnp.float32(state.position), 0))


def test_a_policy_may_hold_a_network(key):
    net = eqx.nn.MLP(2, 1, 5, 1, key=key)
    grid = Network(net, np.array([28, 32]))
    path = ji.rollout(key, system(), grid, periods=300)
    for t in (5, 299):
        state = jax.tree.map(lambda x, t=t: x[1, t], path.state)
        assert path.order[1, t] == Network(net, 32).order(state)
    result = ji.evaluate(key, system(), grid, **SHORT)
    np.testing.assert_allclose(result.lost, path.lost[:, 10:].mean(1), rtol=1e-6)


class Vector(ji.Policy):
    weights: jax.Array

    def order(self, state):
        return jnp.round(self.weights * jnp.float32(state.pipeline))


class Growing(Smoothed):
    def update(self, setting, memory, observation):
        return jnp.stack([memory, memory])


@pytest.mark.parametrize(
    ("agent", "cause"), [(Vector(np.ones(2)), "one number"), (Growing(2), "keep its shapes")]
)
def test_faults_in_a_users_code_are_named(key, agent, cause):
    with pytest.raises(ValueError, match=cause):
        ji.evaluate(key, system(), agent)


@pytest.mark.parametrize("way", ["no hints", "gpu", pytest.param("jit", marks=pytest.mark.slow)])
def test_no_schedule_changes_a_result(key, monkeypatch, request, way):
    def run(key):
        grid, start = ji.SQ(np.arange(20, 32), 3), ji.State(0, 900, [0, 0])
        result = ji.evaluate(key, system(patience=0.9), grid, start=start, **SHORT)
        return result.on_hand, result.backorders, result.lost, result.overshoot

    usual = run(key)
    if way == "no hints":
        monkeypatch.setenv("JAXINV_HINTS", "0")
        assert "inlineable" not in jax.jit(run).lower(key).as_text()
    elif way == "gpu":
        request.getfixturevalue("as_on_a_gpu")
    else:
        run = jax.jit(run)
        assert "xla_cpu_small_call" in run.lower(key).as_text()
    np.testing.assert_allclose(run(key), usual, rtol=2e-7)


def test_progress_adds_up_and_compiles_nothing(key, monkeypatch):
    class Own(ji.Policy):
        s: int

        def order(self, state):
            return jnp.maximum(self.s - state.position, 0)

    chex.clear_trace_counter()
    monkeypatch.setattr(_Tile, "run", chex.assert_max_traces(_Tile.run, 1))
    ji.evaluate(key, system(), Own(30), periods=100, seeds=1)
    heard = []
    ji.evaluate(key, system(), Own(31), periods=1_099, warmup=10**7, seeds=1, progress=heard.append)
    assert len(heard) > 2 and sum(heard) == 1_099


class Busy(ji.Policy):
    """Uses every kind of arithmetic that is let into a native routine, and ignores a field."""

    s: int
    unused: float = 0.0

    def order(self, state):
        x, table = jnp.float32(state.on_hand) + 1, jnp.arange(40, dtype=jnp.int32) % 3
        real = jnp.sqrt(x) + jnp.log(x) * jnp.tanh(x) + jnp.exp(-x) + jnp.sin(x) + x**0.3
        real += jax.nn.sigmoid(x) + jax.nn.relu(x - 3) + jnp.log1p(x) + jnp.expm1(-x) + jnp.cos(x)
        whole = state.pipeline.max() - state.pipeline[::-1].min() + (state.pipeline > 9).any()
        whole += jax.lax.cond(x > 4, lambda: jnp.int32(1), lambda: state.backorders >> 2)
        whole += table[state.period % 40] * 0 + jnp.int32(real < 0)
        return jnp.maximum(self.s - state.position + whole // 4, 0)


@pytest.mark.slow
def test_varied_arithmetic_runs_natively(key):
    grid = Busy(np.arange(24, 36))
    assert (
        "xla_cpu_small_call" in jax.jit(lambda: ji.evaluate(key, system(), grid)).lower().as_text()
    )
    path = ji.rollout(key, system(), grid, periods=300)
    result = ji.evaluate(key, system(), grid, **SHORT)
    np.testing.assert_allclose(result.lost, path.lost[:, 10:].mean(1), rtol=1e-6)
