"""The command line's grammar: its commands, their options, and the help of each option.

`parser` lists the commands. A function for each command adds its options, from groups that several
commands share. Nothing here imports JAX, so that `--help` is quick.

Some options default to None although their help names a default. That default depends on the model
or on an items file, and the command fills it in.
"""

import argparse
from argparse import ArgumentParser
from collections.abc import Callable

from jaxinv import __version__
from jaxinv.cli import help_texts

SHELF_LIFE_HELP = "the number of periods in which a unit can be sold, including that of its arrival"
WASTE_COST_HELP = "the cost of a scrapped unit, including its purchase"
SAVE_HELP = "store the policy, for use as --policy file:FILE"


def parser() -> ArgumentParser:
    """Build the parser of all commands. The parsed options name their command in `command`, which
    is also the name of its module in `jaxinv.cli.commands`."""
    top = ArgumentParser(
        "jaxinv",
        description=f"Inventory control with impatient customers.\n\n{help_texts.MODEL}",
        epilog=help_texts.EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"jaxinv {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, *notes: str) -> ArgumentParser:
        subparser = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.\n\n{help_texts.MODEL}",
            epilog="\n\n".join(notes),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add = subparser.add_argument
        add("--json", action="store_true", help="print the result as one JSON object")
        add("--seed", type=int, default=0, help="the seed of the random numbers (default: 0)")
        return subparser

    policies = help_texts.POLICIES, help_texts.OTHER_POLICIES
    summary = "compute the long-run profit and service of a policy"
    _add_evaluate(command("evaluate", summary, *policies, help_texts.RESULTS))
    summary = "find the best policy of a family"
    _add_optimize(command("optimize", summary, *policies, help_texts.RESULTS))
    summary = "compute the paper's bounds on the optimal profit"
    _add_system(command("bounds", summary, help_texts.BOUNDS))
    summary = "find the optimal policy, and how far simple policies are from it"
    _add_solve(command("solve", summary, help_texts.SOLVE))
    summary = "simulate a shop that learns a policy from its own sales"
    _add_learn(command("learn", summary, help_texts.LEARNERS, *policies))
    command("check", "time a GPU, and check its results against the CPU's")

    files = help_texts.SALES_FILE, help_texts.ITEMS_FILE
    summary = "show how a sales file is understood"
    _add_sales_file(command("read", summary, help_texts.SALES_FILE))
    summary = "estimate demand and patience from a sales file"
    _add_sales_file(command("fit", summary, help_texts.SALES_FILE))
    summary = "forecast each item of a sales file, and find the order to place now"
    drawn = "the sales, the forecast and the stock of the first 12 items"
    _add_planning(command("plan", summary, help_texts.PLAN, *files), drawn)
    summary = "replay the last periods of a sales file, planning each from earlier data only"
    _add_backtest(command("backtest", summary, help_texts.BACKTEST, *files))
    return top


# The options of each command.


def _add_evaluate(command: ArgumentParser) -> None:
    """Add the options of `evaluate`: any model, one policy, and either the size of a simulation or
    the choice of an exact evaluation."""
    _add_system(command, any_model=True)
    add = command.add_argument
    add("--policy", required=True, metavar="SPEC", help="the policy, written as listed below")
    add("--periods", type=int, default=10_000, help="the length of a sample path (default: 10000)")
    add("--seeds", type=int, default=64, help="the number of sample paths (default: 64)")
    add("--warmup", type=int, help="periods to discard at the start (default: to suit the model)")
    add("--exact", action="store_true", help="solve the policy's Markov chain; do not simulate")
    _add_memory(command, "the most memory that --exact may use")
    _add_plot(command, "the profits of nearby policies, a sample path, or a network's nodes")
    _add_hosts(command)


def _add_optimize(command: ArgumentParser) -> None:
    """Add the options of `optimize`: any model, a price or a target fill rate, and the family of
    policies with the method that searches it."""
    _add_system(command, any_model=True, with_fill_rate=True)
    add = command.add_argument
    add(
        "--family",
        help="the name of a policy listed below, such as sq; or neural, a small neural network "
        "that sees the whole state (default: base-stock, dual-index or echelon, to suit the model)",
    )
    add(
        "--method",
        choices=["grid", "gradient"],
        help="grid simulates candidate policies. gradient follows the gradient of a smoothed "
        "system, and gives base-stock a level for each period of a season (default: gradient for "
        "echelon and neural, and otherwise grid)",
    )
    add("--steps", type=int, help="the number of gradient steps (default: 150; for neural, 2000)")
    add("--save", metavar="FILE", help=SAVE_HELP)
    _add_plot(command, "the profits around the best policy, or stock against fill rate")
    _add_hosts(command)


def _add_solve(command: ArgumentParser) -> None:
    _add_system(command, any_model=True)
    add = command.add_argument
    add("--horizon", type=int, metavar="N", help="optimize only N periods, from an empty start")
    tolerance_help = "stop when the bounds on the profit are this close (default: 1e-6)"
    add("--tolerance", type=float, default=1e-6, help=tolerance_help)
    _add_memory(command, "refuse a problem that needs more memory than this")
    add("--save", metavar="FILE", help=SAVE_HELP)
    _add_plot(command, "a sample path of the optimal policy")


def _add_learn(command: ArgumentParser) -> None:
    """Add the options of `learn`: any model, the learner with the policies that it may try, the
    size of the study, and the tuning of the paper's algorithm."""
    _add_system(command, any_model=True)
    add = command.add_argument
    add(
        "--learner",
        choices=["ucb", "grid-ucb", "gradient"],
        help="one of the learners listed below (default: grid-ucb; for the other models, ucb)",
    )
    add("--family", help="the family of policies to learn (default: sq, or to suit the model)")
    add("--periods", type=int, default=1_000, help="the length of a sample path (default: 1000)")
    add("--seeds", type=int, default=100, help="the number of sample paths (default: 100)")
    add(
        "--start",
        choices=["full", "empty"],
        help="start with the most stock that the policies allow, or with none (default: full; for "
        "the other models, empty)",
    )
    _add_plot(command, "the course of learning")
    add(
        "--draw",
        choices=["regret", "log", "levels"],
        help="what --plot shows: profit and regret; regret on log axes; or the learner's policy "
        "beside the best one (default: regret)",
    )

    add = command.add_argument_group("the policies that the learner may try").add_argument
    add(
        "--s-max",
        type=int,
        help="the largest S (default: the 0.99 quantile of demand in lead time + 1 periods)",
    )
    add("--q-max", type=int, help="the largest Q (default: twice the lead time)")
    add("--cap-max", type=int, help="the largest CAP (default: 2 x s-max / (lead time + 1))")

    add = command.add_argument_group(
        "tuning --learner ucb",
        "After t periods its exploration bonus scales with chi1 + chi2 x t^delta. It pools the\n"
        "results of policies within epsilon1 / sqrt(t) in S, and epsilon2 / sqrt(t) in Q.",
    ).add_argument
    add("--chi1", type=float, help="(default: 10^(-2 x lead time))")
    add("--chi2", type=float, help="(default: 0)")
    add("--delta", type=float, help="(default: 0.1)")
    add("--epsilon1", type=float, help="(default: 64)")
    add("--epsilon2", type=float, help="(default: 64)")
    _add_hosts(command)


def _add_planning(command: ArgumentParser, drawn: str) -> None:
    """Add the options that `plan` and `backtest` share. `drawn` says what `--plot` shows."""
    _add_sales_file(command)
    _add_system(command, from_sales=True, with_fill_rate=True)
    add = command.add_argument
    add("--items", metavar="FILE", help="each item's stock, lead time and costs; see below")
    add("--forecast", metavar="FILE", help="your own forecast: columns unique_id, ds and the mean")
    add("--family", help="the family of policies for the steady plan, such as sq or capped")
    add("--out", metavar="FILE", help="write the table to a csv, tsv or xlsx file")
    _add_plot(command, drawn)


def _add_backtest(command: ArgumentParser) -> None:
    _add_planning(command, "the plan's cumulative gain over each benchmark")
    add = command.add_argument
    add("--last", type=int, metavar="N", help="replay the last N periods (default: the last third)")
    start_help = "usual puts mean sales on hand and in each outstanding order (default: usual)"
    add("--start", choices=["usual", "empty"], default="usual", help=start_help)


# Groups of options that several commands share.


def _add_system(
    command: ArgumentParser,
    *,
    from_sales: bool = False,
    with_fill_rate: bool = False,
    any_model: bool = False,
) -> None:
    """Add the options that describe a system: its demand, lead time, patience, costs and lots.

    Args:
        command: The parser that gets them.
        from_sales: Whether demand comes from a sales file. An items file may then give the rest.
        with_fill_rate: Whether a target fill rate may take the place of a price.
        any_model: Whether to add the other models' options too. `jaxinv.cli.models` then checks
            which options are required, since that depends on the model.
    """
    add = command.add_argument_group("the system").add_argument
    required = not (from_sales or any_model)
    if not from_sales:
        add(
            "--demand",
            required=required,
            metavar="SPEC",
            help="the number of customers per period: poisson:MEAN, binomial:N,P, geometric:MEAN, "
            "negbin:MEAN,VARIANCE, normal:MEAN,SD, gamma:MEAN,SD, uniform:LOW,HIGH or "
            "pmf:P0,P1,... Join several with ; to make a season that repeats",
        )
    add(
        "--lead-time",
        type=_lead_time,
        required=required,
        help="the number of periods until an order arrives; with 0 it arrives at once"
        + ("" if from_sales else ". With pmf:P0,P1,... each order has a random lead time"),
    )
    add(
        "--patience",
        type=float,
        required=required,
        help="the probability that an unserved customer waits one more period, from 0 (lost sales) "
        "to 1 (full backlog)" + (". It overrides the estimate" if from_sales else ""),
    )
    add("--price", type=float, required=required, help="the margin on a unit sold")
    add(
        "--holding",
        type=float,
        default=1.0 if required else None,
        help="the cost of a unit in stock, per period (default: 1)",
    )
    add(
        "--backorder-cost",
        type=float,
        default=None if any_model else 0.0,
        help="the cost of a waiting customer, per period (default: 0)",
    )
    order_cost_help = "the fixed cost of placing an order (default: 0)"
    add("--order-cost", type=float, default=0.0, metavar="K", help=order_cost_help)
    pack_help = "round each order up to a multiple of N (default: 1)"
    add("--pack", type=int, default=1, metavar="N", help=pack_help)
    min_order_help = "raise each order to at least N, before rounding it to packs (default: 0)"
    add("--min-order", type=int, default=0, metavar="N", help=min_order_help)
    if with_fill_rate:
        add(
            "--fill-rate",
            type=float,
            metavar="F",
            help="serve this share of customers at once, such as 0.98, at the least cost. "
            "--price may then be left out",
        )
    if from_sales:
        _add_item_options(command)
    if any_model:
        _add_other_models(command)


def _lead_time(text: str) -> int | str:
    """Parse a whole number. A pmf stays as text, for `inputs.lead_time_of` to read."""
    try:
        return text if text.strip().lower().startswith("pmf:") else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"write a whole number or pmf:P0,P1,..., not {text!r}"
        ) from None


def _add_item_options(command: ArgumentParser) -> None:
    """Add the costs and limits that only the items of a sales file can have."""
    add = command.add_argument_group("more about the items").add_argument
    unit_cost_help = "the purchase cost of a unit. With --holding-rate it sets the holding cost"
    add("--unit-cost", type=float, help=unit_cost_help)
    rate_help = "the cost of a year in stock, as a share of the unit cost (default: 0.25)"
    add("--holding-rate", type=float, help=rate_help)
    add("--shelf-life", type=int, metavar="M", help=SHELF_LIFE_HELP)
    waste_help = f"{WASTE_COST_HELP} (default: the unit cost, or else 0)"
    add("--waste-cost", type=float, metavar="W", help=waste_help)
    add("--max-stock", type=int, metavar="N", help="a limit on stock on hand plus stock on order")


def _add_other_models(command: ArgumentParser) -> None:
    """Add a group of options for each of the other models: perishable stock, two suppliers and a
    network. The first option of a group selects its model."""
    add = command.add_argument_group("perishable stock").add_argument
    add("--shelf-life", type=int, metavar="M", help=SHELF_LIFE_HELP)
    issue_help = "sell the oldest units first, or the newest (default: fifo)"
    add("--issue", choices=["fifo", "lifo"], help=issue_help)
    add("--waste-cost", type=float, metavar="W", help=f"{WASTE_COST_HELP} (default: 0)")

    add = command.add_argument_group("a second, faster supplier").add_argument
    add("--expedite-cost", type=float, metavar="C", help="the extra cost of each unit from it")
    lead_time_help = "its lead time, which must be shorter than --lead-time (default: 0)"
    add("--expedite-lead-time", type=int, metavar="N", help=lead_time_help)

    add = command.add_argument_group("a network, in place of the system").add_argument
    add(
        "--network",
        metavar="FILE",
        help="a tree of stock points, with a row for each node and the columns node, supplier, "
        "lead_time, holding, demand, price, patience and backorder_cost",
    )
    _add_text_format(add)


def _add_sales_file(command: ArgumentParser) -> None:
    """Add the sales file, and the options that override what the reader would infer about its
    columns, its layout and its dates."""
    command.add_argument("file", metavar="FILE", help="the sales file")
    add = command.add_argument_group("reading the file").add_argument
    add("--columns", metavar="A,B", help="read only these items, by their column or their name")
    add(
        "--map",
        action="append",
        metavar="ROLE=HEADER",
        help="say which column has a role, as in sales=Qty; may be repeated. With sales=1 each row "
        "counts as one unit sold",
    )
    add(
        "--layout",
        choices=["long", "columns", "rows"],
        help="whether one column names the items, each item has a column, or each has a row",
    )
    date_help = "whether the day or the month comes first, if the dates do not show it"
    add("--date-order", choices=["dmy", "mdy"], help=date_help)
    _add_text_format(add)
    add("--sheet", help="the sheet to read from a workbook")
    add("--in-stock", metavar="FILE", help="a second file of flags, which are false in a stock-out")
    add("--step", choices=["day", "week", "month"], help="add the sales up to periods this long")
    gaps_help = "whether a period with no value had no sales, or is unknown"
    add("--gaps", choices=["zero", "missing"], help=gaps_help)


def _add_text_format(add: Callable[..., object]) -> None:
    add("--decimal", choices=[".", ","], metavar="MARK", help="the file's decimal mark: . or ,")
    add("--encoding", help="the encoding of a text file, such as cp1250")


def _add_hosts(command: ArgumentParser) -> None:
    add = command.add_argument_group("several hosts (run the same command on each)").add_argument
    coordinator_help = "the address on which process 0 listens. Only that process prints and writes"
    add("--coordinator", metavar="HOST:PORT", help=coordinator_help)
    add("--processes", type=int, help="the number of processes")
    add("--process-id", type=int, help="the number of this process, from 0")


def _add_memory(command: ArgumentParser, meaning: str) -> None:
    help_text = f"{meaning} (default: 4)"
    command.add_argument("--memory", type=float, default=4, metavar="GB", help=help_text)


def _add_plot(command: ArgumentParser, drawn: str) -> None:
    command.add_argument("--plot", metavar="FILE", help=f"draw {drawn}, to a png, svg or pdf file")
