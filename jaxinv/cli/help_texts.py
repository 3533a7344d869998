"""The paragraphs that `--help` prints above and below a command's options.

They are printed as they stand, so their lines are wrapped here. The help of each single option is
in `arguments`.
"""

MODEL = """\
In each period the shop orders, an earlier order arrives, and customers come. Each customer who
finds no stock waits one more period with probability PATIENCE, and otherwise leaves for good.

  profit = price x sales - holding x stock left - backorder cost x customers left waiting
           - order cost, if an order was placed
  cost   = price x mean demand - profit

Results are long-run averages per period."""

POLICIES = """\
policies ("position" is stock on hand plus stock on order):
  base-stock:S          order up to position S, plus one unit for each waiting customer
  sq:S,Q                order up to position S, or up to S + Q when nothing is on hand; for a
                        shop that cannot see who is waiting
  capped:S,CAP          order up to position S, but at most CAP units at a time
  constant:N            order N units in every period
  min-max:s,S           when position less waiting customers is at most s, raise it to S
  reorder:r,Q           order the fewest lots of Q that raise position less waiting customers
                        above r
  base-stock:S1;S2;...  base-stock with a level for each period of a season
  file:PATH             a policy that was stored by --save"""

OTHER_POLICIES = """\
policies for the other models:
  waste-adjusted:S      with --shelf-life: base-stock, plus the waste that is expected before
                        the order arrives
  dual-index:E,R,CAP    with --expedite-cost: expedite up to E, counting only the orders that
                        arrive within the expedited lead time; then place a regular order up
                        to R, of at most CAP units (CAP may be left out)
  base-surge:E,N        with --expedite-cost: order N units in every period, and expedite up to E
  echelon:S1,S2,...     with --network: a level for each row of the file. It applies to all stock
                        at, or on the way to, that node or any below it, less waiting customers"""

RESULTS = """\
results:
  +/-                   the standard error of a simulated result
  fill rate             the share of customers who are served, at once or after waiting
  immediate fill rate   the share who are served in the period in which they come
  cycle service         the share of periods in which nobody is left unserved
  on hand               the stock at the end of a period
  backorders            the customers who are waiting at the end of a period
  lost                  the customers who leave unserved
  overshoot             how far position less backorders is above S, because customers who had
                        been ordered for have left"""

BOUNDS = """\
s_bar is the base-stock level that would be best if every customer waited, at a high backorder
cost. In the real system it earns at least the lower bound, and no policy earns more than the
upper bound. The gap is 1 - lower / upper."""

SOLVE = """\
The optimal policy is found by value iteration, for a shop that sees who is waiting. The optimal
profit lies between the two bounds that are printed beside it. The number of states grows
exponentially with the lead time."""

LEARNERS = """\
learners (none is told the demand or the patience):
  ucb       the paper's algorithm: it tries policies, and favours those that have done well
  grid-ucb  estimates demand and patience, and follows the most promising policy for the estimate
  gradient  estimates them too, and improves its policy by gradient steps

Regret is the share of the best policy's long-run profit that the learner misses. Excess regret
compares the learner with that policy when it is run from the same start, on the same customers."""

SALES_FILE = """\
FILE is a CSV, TSV, workbook, Parquet or tsf file. It may have a row for each sale, a row for each
item and period, a column for each item, or a row for each item. `jaxinv read FILE` shows how it is
understood. A closing stock of 0, or a false in-stock flag, marks a stock-out. The patience is
estimated from the sales that follow stock-outs."""

ITEMS_FILE = """\
An items file has a row for each item. It names the item in a column "item", or in the key columns
of the sales file. The options above fill its blanks. It may have any of these columns:
  on_hand                      the stock now
  arriving_1, arriving_2, ...  the stock on order, by the coming period in which it arrives
  group                        a name that items with the same season share
  lead_time, price, holding, unit_cost, holding_rate, patience, backorder_cost, order_cost, pack,
  min_order, fill_rate, shelf_life, waste_cost, max_stock      as the options of the same names"""

PLAN = """\
By default each order follows a forecast that moves with the sales. With --family, demand is taken
to be steady instead, and each item gets the best policy of that family: the steady plan."""

BACKTEST = """\
The plan is compared with two benchmarks: the textbook rule, which orders up to the mean plus z
standard deviations of past sales; and the steady plan, which is made once, before the replay."""

EXAMPLE = """\
example:
  jaxinv optimize --demand poisson:10 --lead-time 4 --patience 0.7 --price 4"""
