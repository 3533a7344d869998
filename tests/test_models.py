"""Perishing, two suppliers and networks: against plain Python, and against the reference."""

import ast
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxinv as ji
from experiments.common import published
from experiments.models import NETWORKS, shop_of
from jaxinv.models import (
    BaseSurge,
    DualIndex,
    DualSourcing,
    Echelon,
    Network,
    Perishable,
    WasteAdjusted,
)
from jaxinv.models.network import ration

PERISHABLE, DUAL, COSTS = map(published, ("perishable", "dual_sourcing", "networks/costs"))
POISSON = ji.demand.poisson(3)
SEASON = ji.demand.parse("poisson:1;poisson:4")
# Two levels of warehouses out of order, a lead time of 0, and a warehouse with its own customers.
TREE = Network(
    node=["east", "hub", "plant", "west", "kiosk"],
    supplier=["hub", "plant", None, "hub", "east"],
    lead_time=[1, 0, 2, 2, 0],
    demand=[POISSON, None, None, SEASON, ji.demand.uniform(0, 2)],
    holding=[1, 0.5, 0.25, 1, 2],
    price=[5, 0, 0, 6, 7],
    patience=[0.5, 0, 0, 1, 0],
    backorder_cost=2,
)
# A serial system with full backlogging.
CHAIN = Network(
    node=["depot", "shop"],
    supplier=[None, "depot"],
    lead_time=[1, 1],
    demand=[None, ji.demand.uniform(0, 3)],
    holding=[0.5, 1],
    price=0,
    patience=1,
    backorder_cost=9,
)


def slow_except(rows, *quick):
    """Returns the rows as test parameters, all marked slow except those at the `quick` indices."""
    return [
        pytest.param(x, marks=[pytest.mark.slow] * (i not in quick)) for i, x in enumerate(rows)
    ]


def path_of(key, model, policy, periods=300):
    """Returns a trajectory, and each of its periods' counts in plain Python."""
    path = jax.device_get(ji.rollout(key, model, policy, periods=periods))
    return path, [jax.tree.map(lambda x, t=t: x[t].tolist(), path.counts) for t in range(periods)]


@pytest.mark.parametrize("case", slow_except([("lifo", 3, 2), ("fifo", 3, 2), ("fifo", 1, 0)], 0))
def test_perishing_against_a_list_of_units(key, case):
    issue, life, lead = case
    model = Perishable(POISSON, lead, 0.6, 5, 1, 2, shelf_life=life, issue=issue, waste_cost=3)
    path, periods = path_of(key, model, ji.BaseStock(3 * lead + 4))
    last_days, pipeline, waiting = [], [0] * lead, 0
    for t, counts in enumerate(periods):
        pipeline.append(max(3 * lead + 4 - len(last_days) - sum(pipeline) + waiting, 0))
        last_days += [t + life - 1] * pipeline.pop(0)
        wanted = waiting + counts["demand"]
        sold = [
            last_days.pop(0 if issue == "fifo" else -1) for _ in range(min(wanted, len(last_days)))
        ]
        waste, last_days = last_days.count(t), [x for x in last_days if x > t]
        waiting = counts["backorders"]
        assert (counts["waste"], waiting + counts["lost"]) == (waste, wanted - len(sold))
        assert path.profit[t] == 5 * len(sold) - len(last_days) - 2 * waiting - 3 * waste
    assert path.counts["waste"].any() and path.counts["backorders"].any()


def test_expected_waste_by_hand():
    model = Perishable(POISSON, 2, 0.5, 5, shelf_life=3)
    state = model.init()._replace(stock=(5, 4), pipeline=(1, 0))
    # Oldest first, 5 - 3 and then 4 - 3 are left to expire; newest first, all 5 and then 0.
    assert model.observe(state).expected_waste == pytest.approx(3)
    assert model.replace(issue="lifo").observe(state).expected_waste == pytest.approx(5, abs=1e-5)
    assert WasteAdjusted(12).order(model.observe(state)) == pytest.approx(12 - 10 + 3)


@pytest.mark.parametrize(
    "policy", slow_except([DualIndex(6, 12, 3), DualIndex(5, 14), BaseSurge(7, 2)], 0)
)
def test_two_suppliers_against_a_list_of_orders(key, policy):
    model = DualSourcing(POISSON, 3, 0.6, 5, 1, 2, expedite_cost=3, expedite_lead_time=1)
    path, periods = path_of(key, model, policy)
    orders, stock, waiting = [], 0, 0
    for t, counts in enumerate(periods):
        fast = max(policy.E - stock + waiting - sum(n for due, n in orders if t <= due <= t + 1), 0)
        position = stock - waiting + fast + sum(n for due, n in orders if due >= t)
        slow = getattr(policy, "n", None) or min(max(policy.R - position, 0), policy.cap)
        orders += [(t + 1, fast), (t + 3, slow)]
        stock += sum(n for due, n in orders if due == t)
        sales = min(stock, waiting + counts["demand"])
        stock, waiting = stock - sales, counts["backorders"]
        assert (counts["expedited"], counts["regular"]) == (fast, slow)
        assert path.profit[t] == 5 * sales - stock - 2 * waiting - 3 * fast


def one_by_one(asked, stock):
    """Rations the stock by the definition: each unit goes to the largest unmet request."""
    sent = [0] * len(asked)
    for _ in range(min(stock, sum(asked))):
        sent[max(range(len(asked)), key=lambda i: asked[i] - sent[i])] += 1
    return sent


def test_scarce_units_go_to_whoever_asks_for_most():
    rng = np.random.default_rng(0)
    asked, stock = rng.integers(0, 7, (500, 4), np.int32), rng.integers(0, 20, 500, np.int32)
    share = jax.jit(jax.vmap(ration))
    assert share(asked, stock).tolist() == list(map(one_by_one, asked.tolist(), stock))
    # On real numbers it runs straight from one whole stock to the next.
    between = (share(asked, stock) + share(asked, stock + 1)) / 2
    np.testing.assert_array_equal(share(np.float32(asked), np.float32(stock + 0.5)), between)


def test_a_network_against_a_list_of_shipments(key):
    levels = dict(zip(TREE.node, (12, 19, 30, 9, 2), strict=True))
    path, periods = path_of(key, TREE, Echelon(list(levels.values())))
    above, lead = (dict(zip(TREE.node, x, strict=True)) for x in (TREE.supplier, TREE.lead_time))
    stock, waiting, shipped, shops = dict.fromkeys(levels, 0), {}, [], ["east", "west", "kiosk"]

    def position(node):
        coming = sum(n for to, due, n in shipped if to == node and due >= t)
        below = sum(position(x) for x in levels if above[x] == node)
        return stock[node] + coming - waiting.get(node, 0) + below

    for t, counts in enumerate(periods):
        asked = {x: max(levels[x] - position(x), 0) for x in levels}
        for to, due, n in shipped:
            stock[to] += n * (due == t)
        for supplier in None, "plant", "hub", "east":
            nodes = [x for x in levels if above[x] == supplier]
            sent = one_by_one([asked[x] for x in nodes], stock.get(supplier, 999))
            for node, n in zip(nodes, sent, strict=True):
                stock[node] += n * (lead[node] == 0)
                shipped += [(node, t + lead[node], n)] * (lead[node] > 0)
            if supplier:
                stock[supplier] -= sum(sent)
        wanted = np.add([waiting.get(x, 0) for x in shops], counts["shop_demand"])
        sales = np.minimum([stock[x] for x in shops], wanted)
        stock |= {x: stock[x] - n for x, n in zip(shops, sales, strict=True)}
        waiting = dict(zip(shops, counts["shop_backorders"], strict=True))
        assert counts["node_on_hand"] == list(stock.values())
        assert (waiting["west"], waiting["kiosk"]) == ((wanted - sales)[1], 0)
        holding = TREE.holding @ list(stock.values())
        assert path.profit[t] == sales @ [5, 6, 7] - holding - 2 * sum(waiting.values())
    west = path.counts["shop_demand"][:, 1]
    assert abs(west[1::2].mean() - west[::2].mean() - 3) < 4 * (5 / 150) ** 0.5


@pytest.mark.slow
def test_a_grid_of_echelon_levels_is_its_members(key):
    """The grid runs on single numbers in int16, and a trajectory on the arrays as written."""
    model, sizes = Network.read(NETWORKS / "shops3_patience07.csv"), {"periods": 200, "seeds": 1}
    grid = Echelon([np.arange(30, 46)[:, None], np.arange(8, 12), 10, 9])
    result = ji.evaluate(key, model, grid, **sizes, warmup=0)
    path = ji.rollout(key, model, Echelon([33, 9, 10, 9]), periods=200)
    assert result.profit.shape == (16, 4) and result.best().spec.startswith("echelon:4")
    assert result.profit[3, 1] == pytest.approx(float(path.profit.mean()), rel=1e-5)


@pytest.mark.parametrize("row", slow_except([*PERISHABLE, *DUAL], 23, len(PERISHABLE) + 26))
def test_the_reference_optima(row):
    best = ji.solve(shop_of(row))
    assert best.cost == pytest.approx(row["optimal_cost"], abs=0.002)
    assert best.cut_probability < 1e-6 and best.at_action_limit < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("row", [*PERISHABLE, *(x for x in DUAL if x["capped_dual_index"])])
def test_searches_reach_the_reference_rules(key, row):
    model = shop_of(row)
    found = ji.grid_search(key, model, next(iter(model.policy_families())))
    reference = row.get("base_stock_cost") or row["capped_dual_index_cost"]
    assert found.converged and ji.stationary(model, found.policy).cost < 1.001 * reference


@pytest.mark.slow
@pytest.mark.parametrize("row", COSTS, ids=lambda x: x["network"])
def test_the_reference_networks(key, row):
    model = Network.read(NETWORKS / f"{row['network']}.csv")
    reference = ji.parse_policy(row["policy"])
    result = ji.evaluate(key, model, reference, periods=40_000)
    assert abs(result.cost - row["cost"]) < 4 * np.hypot(result.stderr, row["stderr"])
    found = ji.gradient_search(key, model, "echelon")
    behind = ji.compare(jax.random.key(1), model, reference, found.policy, periods=40_000)
    assert found.converged and behind.profit < 0.001 * row["cost"] + 2 * behind.stderr


@pytest.mark.parametrize("row", COSTS, ids=lambda row: row["network"])
def test_the_search_ranges_hold_the_reference_levels(row):
    model = Network.read(NETWORKS / f"{row['network']}.csv")
    low, high = Echelon.search_ranges(model)["levels"]
    levels = np.array(ji.parse_policy(row["policy"]).levels)
    assert (low <= levels).all() and (levels <= high).all()


@pytest.mark.slow
def test_a_chain_is_solved_by_echelon_base_stock(key):
    """Clark and Scarf's theorem."""
    found = ji.gradient_search(key, CHAIN, "echelon")
    assert ji.stationary(CHAIN, found.policy).cost == pytest.approx(ji.solve(CHAIN).cost, abs=1e-5)


@pytest.mark.slow
def test_with_nothing_to_perish_or_expedite_they_are_the_papers_system():
    terms = ji.demand.uniform(0, 3), 1, 0.7, 6, 1, 0.5
    best = ji.solve(ji.System(*terms)).cost
    assert ji.solve(DualSourcing(*terms, expedite_cost=99)).cost == pytest.approx(best, abs=1e-5)
    alone = Network(["shop"], [None], [1], [terms[0]], 1, 6, 0.7, 0.5)
    assert ji.solve(alone).cost == pytest.approx(best, abs=1e-5)
    shops = Perishable(*terms, shelf_life=12), ji.System(*terms)
    lasting, plain = (ji.stationary(x, ji.BaseStock(4)).cost for x in shops)
    assert lasting == pytest.approx(plain, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("row", [PERISHABLE[4], PERISHABLE[9], DUAL[12], DUAL[25]])
def test_neural_policies_are_near_the_optimum(key, row):
    model = shop_of(row)
    trained = ji.train_neural(key, model)
    assert ji.stationary(model, trained.policy).cost < 1.002 * row["optimal_cost"]


@pytest.mark.slow
def test_a_neural_policy_beats_echelon_levels_and_ships_what_there_is(key, tmp_path):
    model = Network.read(NETWORKS / "kaynov_7.csv")
    trained = ji.train_neural(key, model, steps=400).policy
    gain = ji.compare(key, model, trained, Echelon([44, 10, 10, 10]))
    assert gain.profit > 4 * gain.stderr
    ji.save_policy(tmp_path / "it.json", trained)
    assert ji.load_policy(tmp_path / "it.json") == trained
    path = ji.rollout(key, model, trained, periods=500)
    spare = path.state.on_hand[:, 0] + path.state.in_transit[:, 0] - path.action[:, 1:].sum(1)
    assert spare.min() == 0


def test_shops_share_the_weights_of_a_neural_policy(key):
    few, many = (Network.read(NETWORKS / f"{x}.csv") for x in ("kaynov_1", "shops10"))
    shapes = [jax.tree.map(np.shape, x.neural_policy(key, (8,)).layers[:2]) for x in (few, many)]
    assert shapes[0] == shapes[1]
    with pytest.raises(ValueError, match="another network"):
        ji.evaluate(key, many, few.neural_policy(key, (8,)))


def test_an_untrained_neural_policy_is_echelon_base_stock_within_the_stock(key):
    policy = CHAIN.neural_policy(key, (8,))
    depot_level, shop_level = Echelon.first_guess(CHAIN)["levels"].round()
    state = CHAIN.init()._replace(on_hand=np.array([2, 0], np.int32))
    assert shop_level > 2  # so the shop is sent only the two units that the depot has
    orders = jax.jit(lambda state: policy.order(CHAIN.observe(state)))(state)
    assert orders.tolist() == [depot_level - 2, 2]


@pytest.mark.parametrize(
    ("model", "stock"),
    [
        (Perishable(SEASON, 1, 0.5, 4, shelf_life=3), {"stock": (1, 2), "pipeline": (3,)}),
        (DualSourcing(SEASON, 2, 0.5, 4, expedite_cost=1), {"on_hand": 1, "pipeline": (2, 3)}),
    ],
)
def test_learners_and_environments_cannot_see_the_backorders(model, stock):
    state = model.init()._replace(**stock, backorders=7, period=5)
    assert model.observe(state).position == 6 - 7
    assert model.learner_view(state).position == 6
    hidden, shown = (model.observation(model.observe(state), show) for show in (False, True))
    assert jax.tree.leaves(hidden) == [1, 2, 3, 5 % 2]
    assert sorted(jax.tree.leaves(shown)) == [1, 1, 2, 3, 7]
    counts = dict.fromkeys(["sales", "demand", "lost", "backorders", "on_hand"], 0)
    assert list(model.learner_counts(counts)) == ["sales", "on_hand"]


def test_a_networks_learner_cannot_see_the_backorders():
    state = CHAIN.init()._replace(on_hand=np.array([4, 0]), backorders=np.array([3]))
    assert CHAIN.observe(state).echelon_position.tolist() == [1, -3]
    assert CHAIN.learner_view(state).echelon_position.tolist() == [4, 0]
    assert list(CHAIN.learner_counts({"shop_lost": 0, "shop_sales": 0})) == ["shop_sales"]


@pytest.mark.parametrize("model", [Perishable(POISSON, 1, 0.5, 4, shelf_life=2), CHAIN])
def test_searches_are_warned_of_degenerate_prices(model):
    with pytest.raises(ValueError, match="no policy is best"):
        model.replace(holding=0).check_searchable()
    with pytest.warns(RuntimeWarning, match="costs nothing"):
        model.replace(price=0, backorder_cost=0).check_searchable()
    with pytest.warns(RuntimeWarning, match="too rare"):
        model.replace(backorder_cost=1e6).check_searchable()
    # The newsvendor's shortage cost for 99% is 99 times the surplus cost; a search starts at half.
    surplus_cost = getattr(model, "surplus_cost", model.holding)
    assert model.priced_for(0.99).price == pytest.approx(49.5 * surplus_cost)


@pytest.mark.parametrize(
    "spec",
    ["waste-adjusted:9", "dual-index:-1,7,2", "dual-index:4,7", "base-surge:4,1", "echelon:9,4"],
)
def test_rules_are_spelled_and_stored(spec, tmp_path):
    ji.save_policy(tmp_path / "it.json", ji.parse_policy(spec))
    assert ji.load_policy(tmp_path / "it.json").spec == spec


def test_limits_widen_for_an_empty_start():
    """Expediting is too dear, so the first order must cover three periods."""
    terms = ji.demand.uniform(0, 2), 2, 1, 0, 1, 9
    best = ji.solve(DualSourcing(*terms, expedite_cost=99), horizon=6)
    assert best.at_action_limit == 0
    assert best.total_cost == pytest.approx(ji.solve(ji.System(*terms), horizon=6).total_cost)


def test_a_stored_policy_is_refused_by_another_model(key):
    terms = ji.demand.uniform(0, 2), 2, 0.5, 6
    bread, two = Perishable(*terms, shelf_life=2), DualSourcing(*terms, expedite_cost=1)
    for made_for, model in (bread, ji.System(*terms)), (ji.System(*terms), bread), (two, bread):
        with pytest.raises(ValueError, match="was made for"):
            ji.evaluate(key, model, ji.solve(made_for).policy)
    with pytest.raises(ValueError, match="for another model"):
        ji.stationary(ji.System(*terms), WasteAdjusted(5))


@pytest.mark.slow
def test_a_neural_policy_follows_a_networks_season(key):
    demand = "poisson:1;poisson:1;poisson:12"
    chain = Network(["depot", "shop"], ["", "depot"], [1, 0], [None, demand], [0.5, 1], 9, 0.5)
    rule = ji.gradient_search(key, chain, "echelon")
    assert ji.train_neural(key, chain, steps=400).cost < 0.7 * rule.cost


def test_gamma_and_uniform_demand():
    from scipy import stats

    rounded = np.diff(stats.gamma(4).cdf(np.arange(-0.5, 20)))
    np.testing.assert_allclose(ji.demand.parse("gamma:4,2").pmf[:20], rounded, rtol=1e-9)
    assert ji.demand.parse("uniform:1,2").pmf.tolist() == [0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Perishable(POISSON, 1, 0.5, 4, shelf_life=0), "shelf_life must be from 1"),
        (lambda: Perishable(POISSON, 1, 0.5, 4, shelf_life=2, issue="random"), "fifo"),
        (lambda: Perishable(POISSON, 1, [0.5, 0.6], 4, shelf_life=2), "one number"),
        (lambda: DualSourcing(POISSON, 1, 2, 4, expedite_cost=1), "patience must be"),
        (lambda: DualSourcing(POISSON, 0, 1, 4, expedite_cost=1), "must be shorter"),
        (lambda: TREE.replace(holding=[1, 2]), "each of the 5 nodes"),
        (lambda: TREE.replace(lead_time=[1, 1, 1, 1, -1]), "lead_time must be from 0"),
        (lambda: ji.evaluate(jax.random.key(0), TREE, Echelon([1, 2])), "2 levels, for 5 nodes"),
        (lambda: ji.evaluate(jax.random.key(0), TREE, ji.BaseStock(9)), "for another model"),
        (lambda: ji.demand.uniform(3, 2), "high end"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    "name", ["customers", "shop", "perishable", "dual_sourcing", "tree", "network"]
)
def test_they_use_only_what_a_user_may(name):
    tree = ast.parse((Path(ji.__file__).parent / "models" / f"{name}.py").read_text("utf-8"))
    imports = [x for x in ast.walk(tree) if isinstance(x, ast.ImportFrom)]
    below = [
        x
        for x in imports
        if x.module.startswith(("jaxinv.core", "jaxinv.s", "jaxinv.r", "jaxinv.e"))
    ]
    types = {"A", "S", "Counts", "Figures", "Number", "Parameter", "Values"}
    assert {y.name for x in below for y in x.names} <= {*ji.__all__, *ji.demand.__all__, *types}
