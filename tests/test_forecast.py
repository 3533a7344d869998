"""The forecast, the plan that follows it, and its backtest, on simulated sales."""

import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from reference import system
from scipy import stats

import jaxinv as ji
from jaxinv.cli import main
from jaxinv.fit.forecast import Hyperparameters
from jaxinv.fit.seasons import Cycle, seasonal_indices
from jaxinv.fit.smoothing import ALPHAS, smooth_in_blocks
from jaxinv.plan.panel import build_panel
from jaxinv.sales import read_inputs

KEY, WEEKS = jax.random.key(0), pd.date_range("2021-01-04", periods=128, freq="7D")
TERMS = {"lead_time": 2, "price": 4, "patience": 0}


def weekly_sales(means, seed=0):
    """Poisson sales for 128 weeks. By default there are six items, so tests share their code."""
    means = np.broadcast_to(means, np.broadcast_shapes(np.shape(means), (128, 1)))
    sales = np.random.default_rng(seed).poisson(
        np.tile(means, (1, 6 if means.shape[1] == 1 else 1))
    )
    return pd.DataFrame(sales, WEEKS).add_prefix("item ").astype(float)


def test_a_single_average_is_exponential_smoothing():
    sales = weekly_sales(30)
    panel = build_panel(read_inputs(sales, TERMS).items, {})
    no_season = Hyperparameters.prior(np.zeros_like(panel.seasonal_exponents[-1]))
    only_the_third = np.where(np.arange(9) == 2, 0, -1e4).astype(np.float32)
    hyperparameters = no_season._replace(size_logits=only_the_third)
    estimates, _ = smooth_in_blocks(hyperparameters, panel.observations)
    expected = sales.ewm(alpha=float(ALPHAS[2, 0])).mean()
    np.testing.assert_allclose(estimates.size[1:], expected, rtol=1e-4)
    np.testing.assert_allclose(estimates.probability[1:], 1, rtol=1e-4)


def test_slow_items_together_show_a_weekday_pattern_from_the_past_alone():
    pattern, horizon = np.array([0.5, 0.75, 1, 1, 1, 1.25, 1.5]), 3
    means = 0.2 * np.tile(pattern, 40)[:, None]
    sales = np.random.default_rng(0).poisson(means, (280, 200)).astype(np.float32)

    def log_indices(demand):
        groups, cycles = np.zeros(200, int), [Cycle(7, 1.0)]
        return seasonal_indices(demand, np.ones_like(demand), groups, cycles, horizon, 7)[0]

    # All items together sell over 700 units on each weekday, so an index is known within 4%.
    pooled = np.exp(log_indices(sales)[-7:, 0, 0])
    np.testing.assert_allclose(pooled, pattern, rtol=4 * 0.04)

    changed = np.vstack([sales[:200], 9 * sales[200:]])
    unseen = slice(200 + horizon)
    np.testing.assert_array_equal(log_indices(changed)[unseen], log_indices(sales)[unseen])


def test_trends_shocks_seasons_and_new_items_are_followed():
    t = np.arange(129)
    means = np.array([20 + t, 20 + 40 * (t > 115), 0 * t + 0.2, 0 * t + 30, 0 * t + 30, 0 * t]).T
    sales = weekly_sales(means[:-1])
    sales.iloc[:-5, 3] = np.nan
    flags = sales.notna().assign(**{"item 4": t[1:] < 120})
    sales.iloc[119:, 4] = 0
    results = ji.forecast_orders(sales, in_stock=flags, **TERMS)
    for x, truth in zip(results, means[-1], strict=True):
        stderr = np.sqrt(truth / 5)  # of a mean of five periods
        assert abs(x.forecast[0] - truth) <= 4 * stderr
    assert [bool(x.doubt) for x in results] == [False, False, False, True, True, True]

    yearly = 50 + 30 * np.sin(2 * np.pi * np.arange(136) / 52)
    for x in ji.forecast_orders(weekly_sales(yearly[:128, None]), **TERMS):
        assert (abs(x.forecast - yearly[128:]) < 4 * np.sqrt(yearly[128:] / 5)).all()


def test_the_forecast_corrects_for_censored_sales():
    sales = weekly_sales(20).clip(upper=20)
    results = ji.forecast_orders(sales, in_stock=sales < 20, **TERMS)
    means = [x.forecast[0] for x in results]
    assert sales.mean().max() < 19 and abs(np.mean(means) - 20) < 4 * stats.sem(means)


def test_each_items_terms_and_the_command_line(tmp_path, capsys):
    weekly_sales(20).to_csv(sales := tmp_path / "sales.csv", index_label="date")
    (items := tmp_path / "items.csv").write_text(
        "Item;On hand;Arriving 1;Arriving 2;Lead time;Pack size;MOQ;Fill rate;Order cost\n"
        "item 0;0;0;0;;;;;\nitem 1;500;;;;;;;\nitem 2;3;;;0;12;30;;\nitem 3;0;;;0;;;99,5%;\n"
        "item 4;0;;;0;;;;40\nghost;1;;;;;;;\n"
    )
    rows = [(f"item {i}", WEEKS[-1] + pd.Timedelta(weeks=k), 7.5) for i in [0] for k in (1, 2, 3)]
    pd.DataFrame(rows, columns=["unique_id", "ds", "AutoETS"]).to_csv(
        own := tmp_path / "own.csv", index=False
    )
    command = f"plan {sales} --items {items} --forecast {own} --lead-time 2 --price 4 --json"
    assert main(f"{command} --out {tmp_path}/it.xlsx --plot {tmp_path}/it.png".split()) == 0
    out, err = capsys.readouterr()
    bare, glutted, packed, served, lumpy, unlisted = (results := json.loads(out))["items"]
    assert (
        bare["forecast"][:3] == [7.5] * 3
        and 8 <= bare["next_order"] <= 10
        and bare["risk_before"] > 0.99
    )
    assert (glutted["next_order"], packed["next_order"], unlisted["next_order"]) == (0, 36, None)
    assert served["next_order"] > 25 and lumpy["next_order"] > 35
    assert results["unmatched"] == {"only_in_sales": ["item 5"], "only_in_items": ["ghost"]}
    assert "lost sales are assumed" in err and bare["backtest"]["textbook"]["policy"].startswith(
        "sq:"
    )
    assert pd.read_excel(tmp_path / "it.xlsx", engine="openpyxl").next_order[2] == 36


@pytest.mark.filterwarnings("ignore:not in the items file")
def test_orders_respect_lots_backorders_shelf_lives_and_caps():
    sales = weekly_sales(10).assign(**{"item 2": 0.0})
    terms = [
        {"pack": 100},
        {"min_order": 80},
        {"on_hand": -4, "patience": 1, "backorder_cost": 2, "pack": 5},
        {"shelf_life": 1, "waste_cost": 6, "arriving_1": 30, "arriving_2": 30},
        {"max_stock": 25, "on_hand": 8, "arriving_1": 11},
        {"arriving_4": 500},
    ]
    items = pd.DataFrame(terms, sales.columns.rename("item")).fillna({"on_hand": 0})
    packs, least, unsold, bread, capped, late = ji.forecast_orders(
        sales, items=items, **TERMS | {"price": 9}
    )
    assert [x.next_order for x in (packs, least, unsold, capped)] == [100, 80, 5, 6]
    assert not packs.warnings[1:] and capped.level <= 25

    # The policy that is reported is the one whose figures are.
    exact = ji.stationary(
        ji.System(ji.demand.poisson(packs.forecast[:3].mean()), 2, 0, 9, pack=100), packs.policy
    )
    assert (
        packs.stderr > 0
        and abs(packs.profit - exact.profit) < 4 * packs.stderr + 0.02 * exact.profit
    )

    # Bread is a newsvendor's problem, whatever is on its way; so is the period before a glut.
    newsvendor = stats.poisson.ppf(9 / (9 + 6), bread.forecast[2])
    assert abs(bread.next_order - newsvendor) <= 1 and bread.evaluation.waste > 0.5
    assert 5 <= late.next_order <= 10 and late.risk_before > 0.99


def lumpy_daily_sales(items, seed):
    rng = np.random.default_rng(seed)
    sales = (rng.random((800, items)) < 0.03) * rng.integers(20, 51, (800, items))
    return pd.DataFrame(sales, pd.date_range("2022-01-03", periods=800)).add_prefix("item ")


def test_lumpy_items_are_forecast_without_bias_and_meet_their_target():
    rng = np.random.default_rng(0)
    sales = weekly_sales(0) + (rng.random((128, 6)) < 0.15) * rng.integers(20, 51, (128, 6))
    items = {"item": sales.columns, "on_hand": [0] * 6}
    plans = ji.forecast_orders(sales, items=items, lead_time=2, fill_rate=0.95, patience=0)
    means = np.array([x.forecast.mean() for x in plans])
    assert abs(means.mean() - 0.15 * 35) < 4 * stats.sem(means)
    truth = ji.System(ji.Demand([0.85, *[0] * 19, *[0.15 / 31] * 31]), 2, 0, 1)
    served = ji.evaluate(KEY, truth, ji.BaseStock([x.policy.s for x in plans])).immediate_fill_rate
    assert abs(served.mean() - 0.95) < 4 * stats.sem(served)
    for x in plans:
        assert x.next_order == x.level > 50 and x.doubt is None
        assert abs(x.fill_rate - 0.95) < 0.005 + 6 * x.evaluation.stderrs["fill_rate"]


@pytest.mark.parametrize("last", ["2024-03-07", "2024-03-08"])
def test_open_days_are_lined_up_whatever_day_comes_next(last):
    days = pd.bdate_range(end=last, periods=40)
    sales = pd.DataFrame({"date": days, "item": "a", "sales": range(40)})
    both = pd.concat([sales, sales[:-3].assign(item="b")])
    panel = build_panel(read_inputs(both, TERMS).items, {})
    np.testing.assert_array_equal(panel.sales.T, [range(40), [*range(37), *[np.nan] * 3]])


def test_one_freak_sale_is_demand_but_no_new_level():
    sales = weekly_sales(10)
    sales.iloc[-1, 0], sales.iloc[:-6, 1], sales.iloc[-40:, 2] = 1_290, 0, 0
    freak, launched, dead, *_ = ji.forecast_orders(sales, **TERMS)
    assert 15 < freak.forecast[0] < 30 and freak.level < 60 and "far off" in freak.doubt
    assert dead.forecast[0] < 1 and "not sold" in dead.doubt
    assert abs(launched.forecast[0] - 10) < 4 * (10 / 6) ** 0.5


@pytest.mark.slow
def test_a_backtest_of_lumpy_items_shows_service_and_stock(tmp_path, capsys):
    lumpy_daily_sales(100, 0).to_csv(path := tmp_path / "sales.csv", index_label="date")
    command = f"backtest {path} --lead-time 7 --fill-rate 0.95 --patience 0".split()
    assert main([*command, "--json"]) == 0
    total = json.loads(capsys.readouterr().out)["total"]
    assert abs(total["immediate_fill_rate"] - 0.95) < 0.03
    assert total["on_hand"] < 1.1 * total["steady"]["on_hand"]
    assert main([*command, "--last", "5", "--columns", "item 0,item 1"]) == 0
    assert re.search("profit +fill rate +stock", capsys.readouterr().out)


def test_terms_that_make_stock_pointless_are_named():
    items = {
        "item": ["item 0", "item 1", "item 2"],
        "holding": [9, 1, 1],
        "patience": [0, 1, 0],
        "order_cost": [0, 0, 99],
    }
    with pytest.warns(RuntimeWarning, match="not in the items file"):
        results = ji.forecast_orders(
            weekly_sales(0.5), items=items, lead_time=2, price=4, unit_cost=5
        )
    for x, cause in zip(
        results,
        ["--holding", "waiting is free", "order cost", "25% of the unit cost"],
        strict=False,
    ):
        assert any(cause in note for note in x.warnings) and (x.level > 0) == ("25%" in cause)


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ({"item": ["item 0"], "pack": [0]}, "pack of 'item 0'"),
        ({"item": ["item 0"], "fill_rate": [98]}, "fill rate"),
        ({"item": ["item 0"], "on_hand": ["lots"]}, "not a number"),
        ({"item": ["item 0"] * 2, "on_hand": [1, 2]}, "several rows"),
        ({"item": ["other"], "on_hand": [1]}, "none of the items"),
    ],
)
@pytest.mark.filterwarnings("ignore:not in the items file")
def test_bad_items(items, cause):
    with pytest.raises(ValueError, match=cause):
        ji.forecast_orders(weekly_sales(5), items=items, **TERMS)


def test_later_sales_change_no_earlier_order():
    sales, changed = weekly_sales(10), weekly_sales(10)
    changed.iloc[-12:] *= 5
    before, after = (
        ji.backtest_orders(KEY, x, last=30, start="empty", family="sq", **TERMS)
        for x in (sales, changed)
    )
    for one, other, demands in zip(before, after, sales.T.to_numpy()[:, -30:], strict=True):
        for name in one.runs:
            assert (one.runs[name].orders[:19] == other.runs[name].orders[:19]).all()
        assert (one.runs["plan"].orders[19:] != other.runs["plan"].orders[19:]).any()
        stock, arrivals = 0, [0, 0, *one.runs["plan"].orders]
        for arrival, demand, profit in zip(
            arrivals, demands, one.runs["plan"].profits, strict=False
        ):
            sold = min(stock + arrival, demand)
            stock += arrival - sold
            assert profit == 4 * sold - stock


def test_a_backtest_with_patient_customers_serves_them_later():
    sales = weekly_sales(10)
    sales.iloc[-3, 0] = np.nan
    terms = TERMS | {"patience": 0.7}
    replays = ji.backtest_orders(KEY, sales, last=12, start="empty", **terms)
    assert (
        "1 missing periods" in replays[0].warnings[-1] and replays[0].runs["plan"].demand[-3] == 0
    )
    assert (replays[1].to_frame().plan_orders == replays[1].runs["plan"].orders).all()

    # Nothing arrives in the first two periods. Of their customers, 0.7^2 and 0.7 are still waiting
    # when the first order does, and the stock balance shows how many of those it served.
    runs = [x.runs["plan"] for x in replays]
    served_late = sum(run.orders[0] - run.on_hand[2] - run.at_once[2] for run in runs)
    expected = sum(0.49 * run.demand[0] + 0.7 * run.demand[1] for run in runs)
    assert abs(served_late - expected) < 4 * np.sqrt(120 / 4)  # binomial, of about 120 customers


def mean_profits(replays):
    return {name: np.mean([x.runs[name].profits for x in replays]) for name in replays[0].runs}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("demand", "lead_time", "patience", "price"),
    [("poisson:10", 2, 0, 4), ("negbin:6,15", 4, 0.7, 8), ("poisson:1", 0, 0.3, 10)],
)
def test_on_steady_demand_it_gives_up_little(demand, lead_time, patience, price):
    pmf = system(demand).demand.pmf
    sales = pd.DataFrame(
        np.random.default_rng(0).choice(len(pmf), (600, 20), p=pmf),
        pd.date_range("2020", periods=600),
    )
    terms = {"lead_time": lead_time, "patience": patience, "price": price}
    results = mean_profits(ji.backtest_orders(KEY, sales.add_prefix("item "), last=300, **terms))
    assert results["plan"] == pytest.approx(results["steady"], rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("lead_time", [0, 4])
def test_on_demand_that_moves_it_wins_and_meets_a_target(lead_time):
    rng, t = np.random.default_rng(1), np.arange(128)[:, None]
    steps = np.exp(np.cumsum(rng.normal(0, 0.03, (128, 40)), 0) + rng.normal(0, 0.005, 40) * t)
    sales = weekly_sales(
        rng.lognormal(2, 1, 40) * steps * (1 + 0.4 * np.sin(t * np.pi / 26)) * (1 + (t > 100) / 2)
    )
    terms = TERMS | {"lead_time": lead_time}
    results = mean_profits(ji.backtest_orders(KEY, sales, last=40, **terms))
    assert results["plan"] > max(results["steady"], results["textbook"])
    served = ji.backtest_orders(
        KEY,
        weekly_sales(rng.lognormal(2, 1, 40)),
        last=40,
        **terms | {"price": None, "fill_rate": 0.95},
    )
    shares = [x.runs["plan"].at_once.sum() / x.runs["plan"].demand.sum() for x in served]
    assert 0.95 - 4 * stats.sem(shares) <= np.mean(shares) < 0.98
