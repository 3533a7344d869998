"""`jaxinv solve`: the optimal policy, and the optimality gaps of the best simple policies."""

import math
from argparse import Namespace
from functools import partial

import jaxinv as ji
from jaxinv.cli import figures
from jaxinv.cli.inputs import check_outputs, key_of, memory_of, scoring_key_of
from jaxinv.cli.models import model_of
from jaxinv.cli.report import Data, Report, Rows, Write, number, progress_bar, table, warn
from jaxinv.cli.searches import default_method, search
from jaxinv.exact.gaps import optimality_loss
from jaxinv.models.backorder.exact.simple_rules import BestRule, best_simple_rules


def run(options: Namespace) -> Report:
    """Solve the model, and report its optimal profit.

    For the long run the report also has the gaps of simple policies. For a finite horizon it has
    the total profit and cost instead.
    """
    model = model_of(options)
    check_outputs(options)
    with progress_bar("sweeps") as progress:
        solution = ji.solve(
            model,
            tolerance=options.tolerance,
            memory=memory_of(options),
            progress=progress,
            horizon=options.horizon,
        )
    fields = solution._asdict()
    data = {name: value for name, value in fields.items() if name != "policy" and value is not None}

    writes: list[Write] = []
    if options.save:
        writes.append(partial(ji.save_policy, options.save, solution.policy))
    if options.plot:
        drawing = figures.sample_path(options, model, solution.policy, options.horizon)
        writes.append(figures.save_later(options, drawing))

    states = ["states", f"{solution.states:,}"]
    if options.horizon:
        total_profit = ["total profit", number(solution.total_profit, digits=6)]
        total_cost = ["total cost", number(solution.total_cost, digits=6)]
        return Report(data, table([total_profit, total_cost, states]), writes)

    profit = f"{solution.profit:.6f}, between {solution.lower:.6f} and {solution.upper:.6f}"
    summary = table([["optimal profit", profit], ["cost", number(solution.cost, digits=6)], states])
    try:
        gaps, rows = _gaps_of_simple_rules(options, model, solution)
    except ValueError as error:  # the optimum is still worth reporting
        warn(f"no simple rule is compared with the optimum: {error}")
        return Report(data, summary, writes)
    return Report(data | gaps, f"{summary}\n\n{table(rows)}", writes)


def _best_rules(options: Namespace, model: ji.Model) -> list[BestRule]:
    """Find the best policy of each of the model's families; for a `System`, of the main ones."""
    if isinstance(model, ji.System):
        return best_simple_rules(key_of(options), model)
    families = model.policy_families()
    rules = [search(options, model, family, default_method(family)).policy for family in families]
    return [BestRule(rule, equivalent=rule) for rule in rules]


def _gaps_of_simple_rules(
    options: Namespace, model: ji.Model, solution: ji.Solution
) -> tuple[Data, Rows]:
    """Return each best rule's gap to the optimum, as JSON keys and as table rows.

    The gap is given as a percentage of the optimal profit, as in the paper, and of the optimal
    cost, as in the literature on lost sales.
    """
    data: Data = {}
    rows: Rows = [["best simple policy", "profit", "gap (%)", "cost", "cost gap (%)"]]
    to_cost_pct = 100 / solution.cost if solution.cost > 0 else math.nan
    for rule, equivalent in _best_rules(options, model):
        loss, stderr = optimality_loss(scoring_key_of(options), model, solution, equivalent)
        gap, cost = ji.Gap.of(solution, loss, stderr), solution.cost + loss
        cost_gap_pct, cost_gap_stderr = to_cost_pct * loss, to_cost_pct * stderr
        data[rule.family.replace("-", "_")] = {
            "policy": rule.spec,
            **gap._asdict(),
            "cost": cost,
            "cost_gap_pct": cost_gap_pct,
            "cost_gap_stderr": cost_gap_stderr,
        }
        profit_cells = number(gap.profit), number(gap.gap_pct, gap.gap_stderr or None, digits=3)
        cost_cells = number(cost), number(cost_gap_pct, cost_gap_stderr or None, digits=3)
        rows.append([rule.spec, *profit_cells, *cost_cells])
    return data, rows
