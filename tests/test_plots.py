"""Each figure draws the numbers that it is given. The results are made up, so nothing compiles."""

from types import SimpleNamespace as Record

import numpy as np

import jaxinv as ji
from jaxinv import plots
from jaxinv.models.network import NodeAverages

LEVELS = np.array([28, 29, 30])


def lines_of(axes):
    """Returns the points of each line, by its label."""
    return {line.get_label(): line.get_xydata().tolist() for line in axes.lines}


def test_a_curve_marks_policies_and_gradient_steps_at_their_profits():
    profits = ji.Surface({"s": LEVELS}, np.array([1.0, 3.0, 2.0]))
    path = np.array([[[28.0]], [[28.5]]])
    lines = lines_of(plots.surface(profits, {"best": ji.BaseStock(29)}, path).axes[0])
    assert lines["best: base-stock:29"] == [[29, 3]]
    assert lines["gradient steps"] == [[28, 1], [28.5, 2]]


def test_a_heat_map_shows_the_best_of_any_further_parameter():
    axes = {"levels[0]": LEVELS, "levels[1]": np.arange(2), "levels[2]": np.arange(2)}
    profit = np.arange(12.0).reshape(3, 2, 2)
    profit[0, 0, 1] = np.nan  # an unstable policy
    page = plots.surface(ji.Surface(axes, profit), {"best": ji.models.Echelon([30, 1, 0])})
    heat_map, colour_bar = page.axes
    assert heat_map.collections[0].get_array().tolist() == [[0, 5, 9], [3, 7, 11]]
    assert lines_of(heat_map) == {"best: echelon:30,1,0": [[30, 1]]}
    assert colour_bar.get_ylabel().endswith("at the best levels[2]")


def test_waste_is_drawn_beside_the_profit():
    profits = ji.Surface({"s": LEVELS}, np.array([1.0, 3.0, 2.0]))
    averages = Record(averages={"waste": [0, 1, 2]}, lost=[5, 4, 3])
    _, right = plots.waste(profits, averages, {"best": ji.BaseStock(29)}).axes
    assert lines_of(right)["units scrapped"][-1] == [30, 2]
    assert lines_of(right)["lost customers"][-1] == [30, 3]


def test_the_service_curve_keeps_only_efficient_policies_near_the_target():
    neighbours = Record(
        cost=np.array([4, 1, 3, 2]),
        on_hand=np.array([40, 10, 30, 20]),
        immediate_fill_rate=np.array([1.0, 0.5, 0.9, 0.95]),
    )
    best = Record(policy=ji.BaseStock(9), evaluation=Record(immediate_fill_rate=1.0, on_hand=40))
    lines = lines_of(plots.service(neighbours, best, 0.98).axes[0])
    assert lines["cheapest policy for each fill rate"] == [[95, 20], [100, 40]]
    assert lines["chosen: base-stock:9"] == [[100, 40]]


def test_training_costs_are_averaged_in_blocks():
    (line,) = plots.training(np.arange(100.0)).axes[0].lines
    assert line.get_xydata().tolist() == [[50, 24.5], [100, 74.5]]


def test_a_networks_sample_path_is_summed_over_its_nodes():
    counts = {"shop_demand": np.array([[1, 2], [3, 4]]), "node_on_hand": np.ones((2, 3))}
    flows, stocks = plots.sample_path(counts).axes
    assert lines_of(flows) == {"demand": [[0, 3], [1, 7]]}
    assert lines_of(stocks) == {"stock on hand": [[0, 3], [1, 3]]}


def test_nodes_show_their_stock_backorders_and_levels():
    rows = [NodeAverages("depot", 5.0, 3.0), NodeAverages("shop", 2.0, 3.0, 3.0, 0.0, 0.5)]
    (axes,) = plots.nodes(rows, ji.models.Echelon([14, 6])).axes
    assert [bar.get_width() for bar in axes.patches] == [5, 2, 0, -0.5]
    assert [x.get_text() for x in axes.get_yticklabels()] == ["depot, level 14", "shop, level 6"]


def test_seasonal_levels_are_drawn_over_the_mean_demand():
    demand = ji.demand.parse("uniform:0,2;uniform:2,4")
    lines = lines_of(plots.levels(demand, ji.SeasonalBaseStock([4, 7])).axes[0])
    assert lines["base-stock level"] == [[0, 4], [1, 7]]
    np.testing.assert_allclose(lines["mean demand"], [[0, 1], [1, 3]])


def item_plan(**fields):
    history = ji.History("tea", np.array([1.0, 1.0, 2.0, np.nan]), stock=np.array([3, 2, 0, 1]))
    return ji.ItemPlan(history, fields.pop("fit", None), (), None, **fields)


def test_a_plan_shows_its_fit_and_its_backtest():
    replays = {
        name: Record(policy=ji.BaseStock(4), profit=profit)
        for name, profit in {"plan": 3.0, "textbook": 2.0, "hindsight": 4.0}.items()
    }
    item = item_plan(
        fit=Record(demand=ji.demand.pmf([0.25, 0.5, 0.25])),
        policy=ji.BaseStock(4),
        backtest=Record(replayed_periods=9, **replays),
    )
    fit, backtest = plots.plans([item]).axes
    sales, fitted = (patch.get_data().values for patch in fit.patches)
    np.testing.assert_allclose([sales, fitted], [[0, 2 / 3, 1 / 3, 0], [0.25, 0.5, 0.25, 0]])
    assert [bar.get_width() for bar in backtest.patches] == [4, 2, 3]


def test_an_order_shows_its_stock_outs_forecast_and_stock():
    item = item_plan(
        forecast=np.array([2.0, 3.0]),
        forecast_sd=np.ones(2),
        projected_stock=np.array([5.0]),
        next_order=7,
    )
    (axes,) = plots.orders([item]).axes
    lines = lines_of(axes)
    assert axes.get_title("left") == "tea: order 7"
    assert lines["sold out"] == [[-1, 2]] and lines["projected stock"] == [[1, 5]]
    assert lines["forecast ± standard deviation"] == [[1, 2], [2, 3]]


def test_a_backtest_shows_the_plans_cumulative_gain():
    profits = {"plan": np.array([3.0, 1.0]), "textbook": np.array([1.0, 2.0])}
    lines = lines_of(plots.backtest_gain(profits).axes[0])
    assert lines["plan minus textbook rule"] == [[0, 0], [1, 2], [2, 1]]
