"""Sample paths: the plain reference, conservation, and Propositions 1 and 2."""

import jax
import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from reference import noise_of, system

import jaxinv as ji

PERIODS = 300  # more than one chunk
patiences = st.sampled_from([0, 0.3, 0.7, 0.99, 1])
seeds = st.integers(0, 1000)


@pytest.mark.parametrize(
    ("family", "lead_time"), [("base-stock", 0), ("sq", 2), ("capped", 1), ("constant", 2)]
)
@given(seed=seeds, patience=patiences, data=st.data())
def test_rollout_agrees_with_plain_python(family, lead_time, seed, patience, data):
    numbers = [data.draw(st.integers(0, 45)) for _ in range(2 if family in ("sq", "capped") else 1)]
    pipeline = [data.draw(st.integers(0, 20)) for _ in range(lead_time)]
    start = ji.State(data.draw(st.integers(0, 50)), data.draw(st.integers(0, 5000)), pipeline)
    key, shop = jax.random.key(seed), system("poisson:10", lead_time, patience, backorder_cost=0.5)
    policy = ji.parse_policy(f"{family}:{','.join(map(str, numbers))}")

    path = jax.device_get(ji.rollout(key, shop, policy, periods=PERIODS, start=start))
    rows = reference.simulate(family, numbers, start, *noise_of(key, shop), prices=(4, 1, 0.5))
    for name in ("order", "sales", "lost", "profit"):
        assert getattr(path, name).tolist() == [row[name] for row in rows]
    assert (path.final.on_hand, path.final.backorders) == (rows[-1]["stock"], rows[-1]["queue"])

    units_in = start.on_hand + sum(pipeline) + path.order.sum()
    assert units_in == path.sales.sum() + path.final.on_hand + path.final.pipeline.sum()
    customers_in = start.backorders + path.demand.sum()
    assert customers_in == path.sales.sum() + path.lost.sum() + path.final.backorders


@given(seed=seeds, patience=st.sampled_from([0, 0.3, 0.99]), queue=st.integers(0, 5000))
def test_the_tuned_kernel_agrees_with_plain_python(seed, patience, queue):
    key, shop = jax.random.key(seed), system(patience=patience, backorder_cost=0.5)
    levels, start = np.arange(0, 48, 4), ji.State(3, queue, [5, 0])
    result = ji.evaluate(key, shop, ji.SQ(levels, 3), periods=290, warmup=10, seeds=1, start=start)
    demands, stayers = noise_of(key, shop)
    for i, s in enumerate(levels):
        rows = reference.simulate("sq", (s, 3), start, demands, stayers, (4, 1, 0.5))[10:]
        mean = {name: np.mean([row[name] for row in rows]) for name in rows[0]}
        found = result.on_hand[i], result.backorders[i], result.lost[i], result.cost[i]
        cost = 4 * np.mean(demands[10:]) - mean["profit"]
        assert found == pytest.approx(
            (mean["stock"], mean["queue"], mean["lost"], cost), 1e-5, 1e-4
        )


def test_a_grid_on_given_demands(key):
    demands = [3, 0, 12, 7, 1]
    path = ji.rollout(
        key, system(patience=1), ji.SQ(np.array([[8], [15]]), [0, 4]), demands=demands
    )
    assert path.state.pipeline.shape == (2, 2, 5, 2)
    rows = reference.simulate("sq", (15, 4), (0, 0, [0, 0]), demands, lambda t, n: n)
    assert path.profit[1, 1].tolist() == [row["profit"] for row in rows]


def base_stock_path(seed, patience, s, demands):
    shop = system(lead_time=3, patience=patience)
    path = ji.rollout(jax.random.key(seed), shop, ji.BaseStock(s), demands=demands)
    return jax.device_get(path)


lumpy_demands = st.lists(st.sampled_from([0, 0, 1, 2, 25]), min_size=60, max_size=60)


@given(seed=seeds, patience=patiences, s=st.integers(0, 30), demands=lumpy_demands)
def test_proposition_1_impatience_against_backlog(seed, patience, s, demands):
    ours, backlog = (base_stock_path(seed, p, s, demands) for p in (patience, 1))
    net, net_bar = (
        x.state.on_hand + x.state.pipeline[:, 0] - x.state.backorders for x in (ours, backlog)
    )
    for i in range(59):
        left = ours.lost[max(i - 3, 0) : i].sum()
        assert net_bar[i] <= net[i] <= net_bar[i] + left + (ours.overshoot[i - 3] if i >= 3 else 0)
        assert ours.state.backorders[i + 1] + ours.lost[i] <= backlog.state.backorders[i + 1]


@given(seed=seeds, patience=patiences, s=st.integers(0, 30), demands=lumpy_demands)
def test_proposition_2_overshoot_is_below_an_old_queue(seed, patience, s, demands):
    path = base_stock_path(seed, patience, s, demands)
    for i in range(60):
        last = max(k for k in range(i + 1) if path.overshoot[k] == 0)
        assert path.overshoot[i] <= max(path.state.backorders[last] - sum(demands[last + 3 : i]), 0)
