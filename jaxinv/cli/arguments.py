"""The command line's grammar and help. Nothing here imports JAX, so `--help` is quick."""

import argparse
from typing import Any

from jaxinv import __version__

MODEL = """\
Each period the shop orders, an earlier order arrives, and customers come. Each customer who
finds no stock waits one more period with probability PATIENCE, or leaves for good.
profit = price x sales - holding x stock left - backorder cost x customers left waiting
         - order cost, if it orders.
cost = price x mean demand - profit. Figures are long-run averages per period."""

POLICIES = """\
policies ("position" is stock on hand plus stock on order):
  base-stock:S   order up to position S, plus one unit for each waiting customer
  sq:S,Q         order up to position S, or S + Q when the shelf is empty; for a shop
                 that cannot see who is waiting
  capped:S,CAP   order up to position S, but at most CAP units at a time
  constant:N     order N units every period
  min-max:s,S    order up to S when position less waiting customers is at most s
  reorder:r,Q    order the fewest lots of Q that lift that figure above r
  base-stock:S1;S2;...   a level for each period of a season
  file:PATH      a policy stored by --save"""

OTHER_MODELS = """\
policies for the other models:
  waste-adjusted:S    with --shelf-life: base-stock, plus the waste expected until it arrives
  dual-index:E,R,CAP  with --expedite-cost: expedite up to E, counting what arrives as soon;
                      then order up to R, at most CAP, which may be left out
  base-surge:E,N      order N units every period, and expedite up to E
  echelon:S1,S2,...   with --network: a level for each row, on all stock at or on the way to
                      that node or any below it, less waiting customers"""

RESULTS = """\
results:
  stderr         the standard error of a simulated profit or cost
  fill rate      the share of customers who are served, at once or after waiting
  immediate fill rate   the share served in the period in which they come
  cycle service  the share of periods with nobody left unserved
  backorders     customers waiting at the end of a period; lost: those who leave
  overshoot      how far position less backorders is above S, as customers give up"""

FILES = """\
FILE is CSV, TSV, a workbook, Parquet or tsf: a row for each sale, or for each item and period, or
a column or a row for each item. `jaxinv read FILE` shows how it is understood. Closing stock 0, or
a false in-stock flag, marks a stock-out; from the sales after those the patience is estimated."""


ITEMS = """\
An items file has the key columns of the sales file, or "item", and any of: on_hand; arriving_1,
arriving_2, ... (on order, by the coming period in which it arrives); lead_time, price, holding,
unit_cost, holding_rate, patience, backorder_cost, order_cost, pack, min_order, fill_rate,
shelf_life, waste_cost, max_stock; and group, for items that share a season. The flags fill its
blanks."""


def _lead_time(text: str) -> int | str:
    try:
        return text if text.strip().lower().startswith("pmf:") else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write a whole number or pmf:P0,P1,..., not {text!r}"
        ) from None


def _terms(
    command: argparse.ArgumentParser,
    planning: bool = False,
    priced: bool = True,
    any_model: bool = False,
) -> None:
    """Add the options that describe a system: demand, lead time, patience, prices and lots.

    Args:
        command: that takes them.
        planning: demand then comes from a sales file, and an items file may give the rest.
        priced: whether a price is needed; if not, a fill rate may take its place.
        any_model: add the other models' options too. `cli.models` then checks what is required.
    """
    add = command.add_argument_group("the system").add_argument
    required = not (planning or any_model)
    if not planning:
        add(
            "--demand",
            required=required,
            metavar="SPEC",
            help="customers per period: poisson:MEAN, binomial:N,P, geometric:MEAN, "
            "negbin:MEAN,VARIANCE, normal:MEAN,SD, gamma:MEAN,SD, uniform:LOW,HIGH or "
            "pmf:P0,P1,...; several, joined by ;, make a season that repeats",
        )
    add(
        "--lead-time",
        type=_lead_time,
        required=required,
        help="periods until an order arrives; 0: at once; pmf:P0,P1,...: each order draws its own",
    )
    add(
        "--patience",
        type=float,
        required=required,
        help="the chance that an unserved customer waits one more period, from 0 (lost sales) "
        "to 1 (full backlog)" + ("; overrides the estimate" if planning else ""),
    )
    add("--price", type=float, required=priced and required, help="the margin on a unit sold")
    add(
        "--holding",
        type=float,
        default=1.0 if required else None,
        help="cost per unit in stock and period (1)",
    )
    add(
        "--backorder-cost",
        type=float,
        default=None if any_model else 0.0,
        help="cost per waiting customer and period (0)",
    )
    add("--order-cost", type=float, default=0.0, metavar="K", help="of a period with an order (0)")
    add("--pack", type=int, default=1, metavar="N", help="orders are rounded up to whole packs (1)")
    add("--min-order", type=int, default=0, metavar="N", help="and first raised to this (0)")
    if planning:
        add("--unit-cost", type=float, help="what a unit costs to buy: sets holding, with")
        add(
            "--holding-rate",
            type=float,
            help="the share of that which a year in stock costs (0.25)",
        )
        add("--shelf-life", type=int, metavar="M", help="periods on sale, that of arrival included")
        add(
            "--waste-cost", type=float, metavar="W", help="of a scrapped unit, its purchase too (0)"
        )
        add("--max-stock", type=int, metavar="N", help="a cap on stock plus orders")
    if not priced:
        add(
            "--fill-rate",
            type=float,
            metavar="F",
            help="serve this share at once, such as 0.98, at the least cost; needs no --price",
        )
    if any_model:
        _other_models(command)


def _other_models(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("stock that perishes").add_argument
    add("--shelf-life", type=int, metavar="M", help="periods on sale, that of arrival included")
    add(
        "--issue",
        choices=["fifo", "lifo"],
        help="the oldest units sell first, or the newest (fifo)",
    )
    add("--waste-cost", type=float, metavar="W", help="of a scrapped unit, its purchase too (0)")
    add = command.add_argument_group("a second, quicker supplier").add_argument
    add("--expedite-cost", type=float, metavar="C", help="what a unit from it costs more")
    add("--expedite-lead-time", type=int, metavar="N", help="shorter than --lead-time (0)")
    add = command.add_argument_group("a network, in place of the system").add_argument
    add(
        "--network",
        metavar="FILE",
        help="a tree, with a row for each node and the columns node, supplier, lead_time, holding, "
        "demand, price, patience and backorder_cost",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the file's decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1250")


def _reading(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", help="the sales file")
    add = command.add_argument_group("reading the file").add_argument
    add("--columns", metavar="A,B", help="the columns, or items, to use")
    add(
        "--map",
        action="append",
        metavar="ROLE=HEADER",
        help="another header, as in sales=Qty; sales=1 counts each row as one unit",
    )
    add("--layout", choices=["long", "columns", "rows"], help="items in a column, across, or down")
    add(
        "--date-order", choices=["dmy", "mdy"], help="day or month first, where dates leave it open"
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1250")
    add("--sheet", help="of a workbook")
    add("--in-stock", metavar="FILE", help="a second file, of flags: false where out of stock")
    add("--step", choices=["day", "week", "month"], help="add days up to weeks or months")
    add("--gaps", choices=["zero", "missing"], help="what a period without a value is")


def _hosts(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("several hosts (run the same command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens; it alone gives output")
    add("--processes", type=int, help="how many there are")
    add("--process-id", type=int, help="this one's number, from 0")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands, with their flags and their help.

    Each command names its handler as `module:function`. That is imported only when it runs, so
    that `--help` and `read` start without JAX.
    """
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    top = argparse.ArgumentParser(
        "jaxinv",
        description=f"Inventory control with impatient customers.\n\n{MODEL}",
        epilog="example:\n  jaxinv optimize "
        "--demand poisson:10 --lead-time 4 --patience 0.7 --price 4",
        **style,
    )
    top.add_argument("--version", action="version", version=f"jaxinv {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(handler: str, summary: str, *notes: str) -> argparse.ArgumentParser:
        name = handler.split(":")[1]
        sub = commands.add_parser(name, help=summary, description=f"{summary}\n\n{MODEL}", **style)
        sub.epilog = "\n\n".join(notes)
        sub.set_defaults(handler=handler)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        sub.add_argument("--seed", type=int, default=0, help="of the random numbers (0)")
        return sub

    def output(sub: argparse.ArgumentParser, flag: str, what: str) -> None:
        sub.add_argument(flag, metavar="FILE", help=what)

    about_policies = POLICIES, OTHER_MODELS, RESULTS
    sub = command("known:evaluate", "the long-run profit of a policy", *about_policies)
    _terms(sub, any_model=True)
    sub.add_argument("--policy", required=True, metavar="SPEC", help="see below")
    sub.add_argument("--periods", type=int, default=10_000, help="on each path (10000)")
    sub.add_argument("--seeds", type=int, default=64, help="independent simulated paths (64)")
    sub.add_argument("--warmup", type=int, help="periods left out at the start (chosen to suit)")
    sub.add_argument("--exact", action="store_true", help="solve its Markov chain; no simulation")
    sub.add_argument("--memory", type=float, default=4, metavar="GB", help="for --exact (4)")
    output(
        sub, "--plot", "draw the profits around a rule, a sample path, or nodes (png, svg or pdf)"
    )
    _hosts(sub)

    sub = command("known:optimize", "the best policy of a family", *about_policies)
    _terms(sub, priced=False, any_model=True)
    sub.add_argument(
        "--family",
        help="see below; neural is a small network that sees the whole state "
        "(base-stock, dual-index or echelon, as suits the model)",
    )
    sub.add_argument(
        "--method",
        choices=["grid", "gradient"],
        help="simulate the candidates, or follow gradients of a smoothed system, which give "
        "base-stock a level for each period of a season (grid; for echelon and neural, gradient)",
    )
    sub.add_argument("--steps", type=int, help="gradient steps (150; for a network 2000)")
    output(sub, "--save", "store the policy, to use as file:FILE")
    output(
        sub,
        "--plot",
        "draw the profits around the optimum, or stock against service (png, svg or pdf)",
    )
    _hosts(sub)

    sub = command(
        "known:bounds",
        "the paper's bounds on the optimal profit",
        "s_bar is the best base-stock level if all customers waited, at a high cost. It earns\n"
        "at least 'lower', and no policy earns more than 'upper'. The gap is 1 - lower / upper.",
    )
    _terms(sub)

    sub = command(
        "known:solve",
        "the best of all policies, and how far simple ones are from it",
        "It is found by value iteration, for a shop that sees who is waiting. The optimal profit\n"
        "lies from 'lower' to 'upper'. The states multiply with each period of lead time.",
    )
    _terms(sub, any_model=True)
    sub.add_argument("--horizon", type=int, metavar="N", help="only N periods, from an empty start")
    sub.add_argument("--tolerance", type=float, default=1e-6, help="of the profit (1e-6)")
    sub.add_argument("--memory", type=float, default=4, metavar="GB", help="refuse more (4)")
    output(sub, "--save", "store the policy, to use as file:FILE")
    output(sub, "--plot", "draw a sample path of the optimal policy (png, svg or pdf)")

    sub = command(
        "learning:learn",
        "simulate a shop that learns a policy from its own sales",
        "learners (none is told the demand or the patience):\n"
        "  ucb       the paper's: tries policies, and favours those that did well\n"
        "  grid-ucb  fits demand and patience, and plays the most promising policy for the fit\n"
        "  gradient  fits them too, and moves its policy by gradients",
        "Regret is the share of the best policy's long-run profit that the learner misses. Excess\n"
        "regret compares with that policy run from the same start, on the same customers.",
        POLICIES,
        OTHER_MODELS,
    )
    _terms(sub, any_model=True)
    add = sub.add_argument
    add(
        "--learner",
        choices=["ucb", "grid-ucb", "gradient"],
        help="(grid-ucb; on the other models, ucb)",
    )
    add("--family", help="of policies to learn (sq; or as suits the model)")
    add("--periods", type=int, default=1_000, help="on each path (1000)")
    add("--seeds", type=int, default=100, help="independent simulated paths (100)")
    add(
        "--start",
        choices=["full", "empty"],
        help="the first stock (full; the other models start empty)",
    )
    add("--s-max", type=int, help="the largest S (the 0.99-quantile of demand until an arrival)")
    add("--q-max", type=int, help="the largest Q (twice the lead time)")
    add("--cap-max", type=int, help="the largest CAP (2 x s-max / (lead time + 1))")
    add("--chi1", type=float, help="ucb's bonus is chi1 + chi2 x periods^delta (10^(-2 lead time))")
    add("--chi2", type=float, help="(0)")
    add("--delta", type=float, help="(0.1)")
    add("--epsilon1", type=float, help="ucb's first neighbourhood in S (64)")
    add("--epsilon2", type=float, help="and in Q (64)")
    output(sub, "--plot", "draw the course of learning (png, svg or pdf)")
    add(
        "--draw",
        choices=["regret", "log", "levels"],
        help="what --plot shows: profit and regret; regret on log axes; or the policy in play "
        "against the best (regret)",
    )
    _hosts(sub)

    command("check:check", "time a GPU, and check its results against the CPU's")
    _reading(command("reading:read", "show how a sales file is understood", FILES))
    _reading(command("sales:fit", "estimate demand and patience from a sales file", FILES))

    def planning(handler: str, summary: str, note: str, drawn: str) -> argparse.ArgumentParser:
        sub = command(handler, summary, note, FILES, ITEMS)
        _reading(sub)
        _terms(sub, planning=True, priced=False)
        sub.add_argument("--items", metavar="FILE", help="each item's stock and terms; see below")
        sub.add_argument("--forecast", metavar="FILE", help="your own: unique_id, ds and a mean")
        sub.add_argument("--family", help="of the steady plan, such as sq or capped")
        output(sub, "--out", "write the table (csv, tsv or xlsx)")
        output(sub, "--plot", f"draw {drawn} (png, svg or pdf)")
        return sub

    planning(
        "planning:plan",
        "a forecast, and the order to place now, for each item of a sales file",
        "With --family it gives the steady plan instead: one policy, for a steady demand.",
        "history, forecast and stock of the first 12 items",
    )
    sub = planning(
        "backtesting:backtest",
        "replay the last periods of a sales file, planning each from earlier data alone",
        "Its rivals are the textbook rule (mean plus z standard deviations) and the steady plan.",
        "the gain over time",
    )
    sub.add_argument("--last", type=int, metavar="N", help="periods to replay (a third)")
    sub.add_argument("--start", choices=["usual", "empty"], default="usual", help="the first stock")
    return top
