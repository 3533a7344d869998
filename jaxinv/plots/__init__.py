"""Figures of jaxinv's results. They need matplotlib: `pip install matplotlib`.

Each function takes a result and returns a `matplotlib.figure.Figure`, which you can change further,
show in a notebook, or write with `save`. None of them simulates anything or uses `pyplot`.

Read `canvas` first: it has the common style, `figure` and `save`. The figures are in `policies`
(searches and simulations of a known model), `learning` (regret studies) and `planning` (plans from
sales data). Those that are not in `__all__` are drawn by the command line's `--plot`.
"""

from jaxinv.plots.canvas import COLOURS, figure, save
from jaxinv.plots.canvas import check_path as check_path
from jaxinv.plots.learning import policy_in_play, regret
from jaxinv.plots.planning import MAX_ITEMS as MAX_ITEMS
from jaxinv.plots.planning import backtest_gain as backtest_gain
from jaxinv.plots.planning import orders, plans
from jaxinv.plots.policies import levels as levels
from jaxinv.plots.policies import nodes as nodes
from jaxinv.plots.policies import sample_path as sample_path
from jaxinv.plots.policies import service as service
from jaxinv.plots.policies import surface, training
from jaxinv.plots.policies import waste as waste

__all__ = [
    "COLOURS",
    "figure",
    "orders",
    "plans",
    "policy_in_play",
    "regret",
    "save",
    "surface",
    "training",
]
