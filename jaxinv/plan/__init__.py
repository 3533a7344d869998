"""The planner: from sales histories to forecasts, orders and backtests, for many items at once.

For each item, the planner forecasts the demand, searches by simulation for the best simple ordering
rule in the long run, improves that rule's order for today by rollout, and estimates what the result
will earn. It reads no files; `jaxinv.sales` connects it to them. docs/planning.md states the method
for users.

Read `planner` first, which calls the rest in this order:

1. The inputs. `terms` holds each item's costs, constraints and stock. `items`, `patterns` and
   `patience` fit a steady demand and a patience. `panel` puts all items on one calendar.
2. The forecast. `forecasters` wraps the exponential smoothing of `jaxinv.fit.forecast`, or a steady
   fitted distribution. `method` holds what else differs between those two kinds of plan.
3. The simulator. `model` is one item's inventory system, and `problem` joins it to a forecast.
   `simulation` runs it on many scenarios, and `stepping` runs a single period.
4. The long-run rule. `families` lists the rules, and `rules` optimises them with `search`.
5. Today's order, in `lookahead`.
6. The results. `performance` estimates profit, service and risk, `diagnose` adds warnings, and
   `records` defines what the user gets.
7. The backtests. `replay` runs recorded demand through the model. `holdout` is the short backtest
   that comes with every plan, and `backtest` replays the whole planner.
"""
