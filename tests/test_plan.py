"""The steady plan, the fits behind it, and each item's terms."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import reference
from test_fit import simulated_sales

import jaxinv as ji
from jaxinv.plan.replay import textbook_level
from jaxinv.plan.terms import Terms
from jaxinv.sales import Options, Reading, read_inputs

TERMS = dict(lead_time=2, price=4)


def shop_log(periods=400):
    """The sales, stock and orders of a shop with Poisson demand of mean 10 and patience 0.7."""
    demands = np.random.default_rng(1).poisson(10, periods).tolist()
    rng = np.random.default_rng(2)
    rows = reference.simulate(
        "sq", (28, 2), (28, 0, [0, 0]), demands, lambda t, n: rng.binomial(n, 0.7)
    )
    return pd.DataFrame(rows)[["sales", "stock", "order"]].assign(item="beans")


def test_from_a_log_to_the_next_order(key):
    log = shop_log()
    (plan,) = ji.plan_orders(key, log, **TERMS)
    assert abs(plan.fit.demand.mean - 10) < 3 * plan.fit.mean_stderr
    assert abs(plan.fit.patience - 0.7) < np.ptp(plan.fit.patience_interval) < 0.5
    assert not plan.warnings

    fitted = ji.System(plan.fit.demand, 2, plan.patience, 4)
    assert (
        abs(plan.evaluation.profit - ji.stationary(fitted, plan.policy).profit)
        < 4 * plan.evaluation.stderr
    )
    assert ji.stationary(reference.system(), plan.policy).profit > 0.99 * 35.801  # the optimum

    last = log.stock.iloc[-1], 0, log.order.iloc[-2:]
    assert plan.next_order == reference.order(
        plan.policy.family, list(vars(plan.policy).values()), *last
    )
    assert "sold-out" in plan.backtest.replayed

    (mistaken,) = ji.plan_orders(key, log.assign(order=log.order.shift(-1)), **TERMS)
    assert (
        any("fit lead time 3" in text for text in mistaken.warnings) and mistaken.next_order is None
    )


def test_the_backtest_against_plain_python(key):
    sales = np.random.default_rng(0).poisson(10, 150)
    (plan,) = ji.plan_orders(key, sales, patience=0, **TERMS)
    tested, usual = plan.backtest, round(sales[:100].mean())

    def replay(family, parameters):
        rows = reference.simulate(
            family, parameters, (usual, 0, [usual] * 2), sales[100:], lambda t, n: 0
        )
        return np.mean([row["profit"] for row in rows])

    assert (tested.fitted_periods, tested.replayed_periods) == (100, 50)
    for entry in tested.plan, tested.textbook, tested.hindsight:
        parameters = list(vars(entry.policy).values())
        assert entry.profit == pytest.approx(replay(entry.policy.family, parameters), abs=1e-4)
    best = max(replay("capped", (s, cap)) for s in range(20, 45) for cap in range(5, 20))
    assert tested.hindsight.profit >= best - 1e-3

    (row,) = plan.to_frame().itertuples()
    assert (row.policy, row.level, row.profit) == (plan.policy.spec, plan.level, plan.profit)
    assert plan.policy.family in repr(plan).lower()

    sales[100:] *= 2  # the plan that is replayed has not seen these
    assert (
        ji.plan_orders(key, sales, patience=0, **TERMS)[0].backtest.plan.policy.spec
        == tested.plan.policy.spec
    )


@pytest.mark.slow
def test_a_plan_does_not_depend_on_the_other_items(key):
    rng, done = np.random.default_rng(0), []
    sales = {f"item {i}": rng.poisson(0.5 + i / 2, 20 + 2 * i) for i in range(37)}
    frame = pd.concat(pd.DataFrame({"item": name, "sales": x}) for name, x in sales.items())
    plans = ji.plan_orders(key, frame, patience=0.4, progress=done.append, **TERMS)
    assert [plan.item for plan in plans] == list(sales)
    assert sum(done) == 3 * 37
    for plan in plans[::6]:
        (single,) = ji.plan_orders(key, sales[plan.item], patience=0.4, **TERMS)
        figures = [
            jax.tree.leaves((x.policy, x.evaluation, x.backtest and x.backtest.plan.policy))
            for x in (plan, single)
        ]
        assert figures[0] == figures[1]


def test_the_textbook_rule():
    terms = Terms.stack([Terms(2, 4, 1, *[0] * 9)])
    assert textbook_level(terms, 10, 16) == 36  # 30 + 0.8416 * sqrt(3) * 4


def test_bad_items_are_reported_and_the_rest_go_on(key):
    plenty = simulated_sales(0, "poisson:2", 0.5, 30, 200)
    others = {
        "plenty": dict(sales=plenty.sales, stock=plenty.stock),
        "wordy": dict(sales=[1, "lots"], stock=[1, 1]),
        "new": dict(sales=[1, 2], stock=[1, 1]),
        "never there": dict(sales=[1] * 20, stock=[0] * 20),
    }
    frame = pd.concat(
        [*(pd.DataFrame(x).assign(item=name) for name, x in others.items()), shop_log()]
    )
    plans = ji.plan_orders(key, frame.reset_index(drop=True), **TERMS)
    assert plans[0].patience == 0 and "lost sales are assumed" in " ".join(plans[0].warnings)
    for plan, cause in zip(plans[1:], ["not a number", "too few", "out of stock"], strict=False):
        assert cause in plan.error and plan.policy is None
    assert (
        plans[-1].evaluation.profit == ji.plan_orders(key, shop_log(), **TERMS)[0].evaluation.profit
    )


@pytest.mark.parametrize(
    ("mean", "pattern"),
    [
        (lambda t: 10 + 0 * t, None),
        (lambda t: 10 + 5 * (t % 7 == 5), "weekday"),
        (lambda t: 8 + t / 50, "trend"),
    ],
)
def test_warnings_of_patterns(mean, pattern):
    sales = np.random.default_rng(0).poisson(mean(np.arange(300)))
    (item,) = ji.fit_sales(
        pd.DataFrame({"date": pd.date_range("2024-01-01", periods=300), "sales": sales})
    )
    assert "taken as demand" in item.warnings[0] and item.to_frame().item[0] == item.item
    assert [pattern in text for text in item.warnings[1:]] == ([True] if pattern else [])


def test_an_item_that_stops_early_gets_no_next_order(key):
    log = shop_log().assign(date=pd.date_range("2024-01-01", periods=400))
    log.loc[0, "sales"] = 0  # else a date with no row would be a zero
    frame = pd.concat([log, log[:-1].assign(item="old")], ignore_index=True)
    current, old = ji.plan_orders(key, frame, **TERMS)
    assert current.next_order is not None and not current.warnings
    assert old.next_order is None and old.policy and "ends on 2025-02-02" in " ".join(old.warnings)


def test_a_fit_warns_of_periods_whose_stock_is_missing():
    log = shop_log()
    (item,) = ji.fit_sales(log.assign(stock=log.stock.where(log.index < 300)))
    assert f"only {item.fit.periods} of 400 periods" in item.warnings[0]
    (item,) = ji.fit_sales(log.assign(stock=log.stock.where(log.index % 7 == 0)))
    assert "stock is missing" in item.error


def test_an_item_that_never_sold_gets_no_stock(key):
    (plan,) = ji.plan_orders(key, [0] * 60, patience=1, backorder_cost=2, **TERMS)
    assert plan.fit.demand.mean == plan.evaluation.on_hand == plan.evaluation.profit == 0


class Steps(ji.Policy):
    """Has three parameters, and reads the pipeline."""

    s: int
    cap: int
    least: int

    def order(self, state):
        order = jnp.minimum(
            self.s - state.on_hand - state.pipeline[0] - state.pipeline[1], self.cap
        )
        return jnp.maximum(order, self.least)

    @classmethod
    def search_ranges(cls, system):
        usual = system.demand.quantile(0.5)
        return {"s": (2 * usual, 4 * usual), "cap": (usual, 2 * usual), "least": (0, usual)}


@pytest.mark.parametrize(
    ("family", "order_cost"),
    [(Steps, 0), *(pytest.param(x, 30, marks=pytest.mark.slow) for x in ("min-max", "reorder"))],
)
def test_any_family_is_planned_and_counts_all_that_is_on_order(key, family, order_cost):
    sales = np.random.default_rng(0).poisson(10, 29)  # too few for a backtest
    items = {"on_hand": [3], "arriving_1": [5], "arriving_4": [14]}
    terms = TERMS | {"patience": 0, "order_cost": order_cost}
    (plan,) = ji.plan_orders(key, sales, items=items, family=family, **terms)
    assert plan.next_order == plan.policy.order(ji.State(3, 0, np.array([5, 14])))
    assert plan.backtest is None and any("arrive after" in x for x in plan.warnings)

    fitted = ji.System(plan.fit.demand, **terms)
    exact = ji.stationary(fitted, plan.policy).profit
    assert abs(plan.profit - exact) < 4 * plan.stderr
    assert exact > 0.99 * ji.stationary(fitted, ji.grid_search(key, fitted, family).policy).profit
    assert tuple(plan) == (plan.history, plan.fit, *plan[2:8], None) and len(plan._asdict()) == 9


def test_a_family_that_must_see_the_queue_is_refused(key):
    with pytest.raises(ValueError, match=r"must see the queue.*--family sq"):
        ji.plan_orders(key, [3] * 60, family="base-stock", **TERMS)


@pytest.mark.slow
def test_quantities_near_the_limit(key):
    sales = np.random.default_rng(0).normal(900_000, 10_000, 60).round()
    (plan,) = ji.plan_orders(key, sales, patience=0.5, **TERMS)
    assert plan.error is None and 0.99 < plan.evaluation.profit / (4 * sales.mean()) < 1


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (ji.fit_sales, Reading),
        (ji.forecast_orders, Options),
        (ji.plan_orders, Options),
        (ji.backtest_orders, Options),
    ],
)
def test_the_signatures_name_every_option(function, options):
    assert options.__annotations__.keys() <= inspect.signature(function).parameters.keys()


WEEKLY = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=9, freq="7D"), "sales": 5})


@pytest.mark.parametrize(
    ("options", "term", "value", "note"),
    [
        ({"unit_cost": 10}, "holding", 0.25 * 10 * 7 / 365.25, "25% of the unit cost"),
        ({"unit_cost": 10, "holding_rate": 0.4}, "holding", 0.4 * 10 * 7 / 365.25, None),
        ({"shelf_life": 3, "unit_cost": 2, "holding": 0}, "waste_cost", 2, "cost its unit cost"),
        ({"shelf_life": 5_000}, "shelf_life", 0, "taken to keep"),
        ({"waste_cost": 2}, "shelf_life", 0, "plays no part"),
    ],
)
def test_terms_that_follow_from_others(options, term, value, note):
    (item,) = read_inputs(WEEKLY, TERMS | options).items
    assert getattr(item.terms, term) == pytest.approx(value) and item.error is None
    on_terms = item.notes[len(item.history.notes) :]
    assert [note in text for text in on_terms] == ([True] if note else [])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"price": None}, "a --price or a --fill-rate"),
        ({"holding_rate": 0.2}, "needs a unit cost"),
        ({"items": {"holding": [0]}}, "no holding cost"),
    ],
)
def test_an_item_that_lacks_a_term_gets_an_error(options, cause):
    (plan,) = ji.forecast_orders(WEEKLY, **TERMS | options)
    assert cause in plan.error and plan.next_order is None
