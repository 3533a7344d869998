"""From sales histories to forecasts, orders and backtests. It knows no files. Start at `planner`.

| Step | Module |
|---|---|
| Each item's terms and shelf; its fit; all items on one calendar | `terms`, `items`, `panel` |
| A predictive distribution of demand, moving or steady | `forecasters` |
| The item's own model, run on scenarios of that demand | `model`, `simulation`, `problem` |
| The best simple rule for the long run | `families`, `rules`, `search` |
| Today's order, by looking ahead from today's shelf | `lookahead` |
| What that leads one to expect, with standard errors | `figures`, `diagnose` |
| The same steps on the past | `replay`, `backtest` |
"""
