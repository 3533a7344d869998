"""Which columns of a table in long form hold the units, the stock and the flags.

A column is taken as the units only on evidence. In order of weight, that is a name that says so,
a stock balance that adds up with it, a name for goods that leave, or its being the only count in
a table that has one row for each item and period. A log of single sales needs no such column.
"""

import re

import numpy as np

from jaxinv.tables.columns import Column, combined
from jaxinv.tables.ledgers import balance, falls_with_sales
from jaxinv.tables.quantities import rough_value
from jaxinv.tables.roles import EACH_ROW, KEY_KINDS, Roles, map_option
from jaxinv.tables.table import listing
from jaxinv.tables.words import NO_COUNT, OUTFLOW, SUMMARY, spelled, word_kinds

_SAMPLE = 500  # rows, enough to tell money from units
_UNITS_OPTION = map_option("sales")


def find_measures(roles: Roles) -> None:
    """Give the roles of the quantities to their columns, or refuse to guess."""
    if not roles.has_quantity:
        find = {"sales": _find_units, "flags": _find_flags, "forecasts": _find_forecast}
        find[roles.table.subject](roles)
    if roles.table.subject != "forecasts":
        _find_stock(roles)


def _find_flags(roles: Roles) -> None:
    """In an in-stock file, a flag or the stock stands where sales would."""
    found = roles.having("out", "flag", "stock") or roles.plain_columns() or roles.headed("value")
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which of {listing(roles.table.header)} holds the flags: "
            "keep one such column, headed in_stock"
        )
    roles.take("sold_out" if roles.kinds[found[0]] == "out" else "sales", found[0])


def _find_forecast(roles: Roles) -> None:
    """The column of one model, as forecasting tools write it: beside its intervals and `y`."""
    table, plain = roles.table, roles.plain_columns()
    is_no_mean = re.compile(r"^y$|\b(lo|hi|lower|upper|low|high)\b").search
    found = (
        [j for j in plain if not is_no_mean(spelled(table.header[j]))]
        or plain
        or [j for j in roles.numbers() if re.search("forecast|predict|prognose", roles.keys[j])]
        or roles.numbers("sold", "units", "sales", "demand")
        or roles.headed("value")
    )
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which of {listing(table.header)} holds the forecast: head it mean"
        )
    table.notes.append(f"{table.name(found[0])} is taken as the mean; if another is, head it mean")
    roles.take("sales", found[0])


def _find_units(roles: Roles) -> None:
    """Take the column that the strongest evidence points to, or count rows, or else refuse.

    Any evidence but a plain name is told in a note, with the option that overrides it.
    """
    table = roles.table

    def assume(column: int, reason: str) -> None:
        table.notes.append(
            f"{table.name(column)} is taken as the units sold, {reason}; "
            f"if not, give {_UNITS_OPTION}"
        )
        roles.take("sales", column)

    named, money = _named_units(roles)
    if not named:
        roles.loosen()
        named, money = _named_units(roles)
    if len({roles.keys[j] for j in named}) == 1:
        if roles.kinds[named[0]] == "sales" and _is_mostly_fractions(roles, named[0]):
            return assume(named[0], "though it has fractions, as money does")
        return roles.take("demand" if roles.kinds[named[0]] == "demand" else "sales", named[0])

    has_both = {"demand"} < {roles.kinds[j] for j in named}
    if not has_both and (found := balance(roles)):
        assume(found.outflow, f"as the balance in {table.name(found.stock)} adds up with it")
        return roles.take("stock", found.stock) if "stock" not in roles.of else None

    likely = named or _outflows(roles)
    if len(likely) == 1:
        return assume(likely[0], "by its name")
    if likely:
        cause = "there is both a sales and a demand column"
        raise ValueError(
            f"{cause if has_both else 'several columns may be the units'} "
            f"({listing([table.header[j] for j in likely])}): "
            f"choose with {_UNITS_OPTION} or {map_option('demand')}"
        )

    unexplained = _unexplained(roles)
    if len(unexplained) == 1 and not money and _is_panel_of_counts(roles, unexplained[0]):
        return assume(unexplained[0], "being the one count for each item and period")
    if not unexplained and not money and _is_log_of_single_sales(roles):
        roles.counts_rows = True
        return table.notes.append(
            f"there is no quantity, so each row is taken as one unit sold; "
            f"if there is one, give {_UNITS_OPTION}"
        )
    cause = f"cannot tell which of {listing(table.header)} holds the units sold"
    raise ValueError(
        f"{f'{table.name(money[0])} seems to be money' if money else cause}: name the units "
        f"with {_UNITS_OPTION}, or count each row as one with --map sales={EACH_ROW}"
    )


def _may_count(roles: Roles, column: int) -> bool:
    """Whether nothing in its header makes it an average, an identifier or a score."""
    header = spelled(roles.table.header[column])
    is_count_of = re.match(r"(number|no|nr|num) (of )?\w+$|(units?|qty|sold) number$", header)
    return not SUMMARY.search(header) and bool(is_count_of or not NO_COUNT.search(header))


def _named_units(roles: Roles) -> tuple[list[int], list[int]]:
    """The columns whose names say that they are units; and those named sales that are money."""
    sold, units, sales, demand = (
        [
            j
            for j in roles.having(kind)
            if (j in roles.numeric or roles.keys[j] == kind) and _may_count(roles, j)
        ]
        for kind in ("sold", "units", "sales", "demand")
    )
    units = sold or units or (roles.headed("y") if "ds" in roles.keys else [])
    if len({roles.keys[j] for j in units}) > 1 and all(
        _are_equal(roles, units[0], j) for j in units
    ):
        units = units[:1]
    sales = [j for j in sales if roles.keys[j] == "sales"] or sales
    if len(units) == 1:
        money = [j for j in sales if _is_worth(roles, j, units[0])]
    else:
        money = [j for j in sales if _is_money(roles, j)]
    return units + [j for j in sales if j not in money] + demand, money


def _sample(roles: Roles, column: int) -> np.ndarray:
    return Column.of(roles.table.cells[:_SAMPLE, column]).map(rough_value, float)


def _are_equal(roles: Roles, one: int, other: int) -> bool:
    first, second = (roles.table.column(j).map(rough_value, float) for j in (one, other))
    return np.array_equal(first, second)


def _is_mostly_fractions(roles: Roles, column: int) -> bool:
    return bool(np.mean(_sample(roles, column) % 1 > 0) > 0.5)


def _is_worth(roles: Roles, column: int, units: int) -> bool:
    """Whether it may be what the units were sold for: of their sign, and larger or in cents."""
    worth, count = _sample(roles, column), _sample(roles, units)
    signs_agree = np.mean(np.sign(count) == np.sign(worth)) > 0.95
    return bool(signs_agree and (np.mean(abs(worth) >= abs(count)) > 0.9 or (worth % 1).any()))


def _is_money(roles: Roles, column: int) -> bool:
    """Whether it has fractions, and is a whole multiple of a price or stands beside the count."""
    worth, prices = _sample(roles, column), (_sample(roles, j) for j in roles.having("money"))
    counts = (worth / price for price in prices if (price > 0).all())
    if (worth % 1).any() and any(np.allclose(x, np.round(x)) for x in counts):
        return True
    return _is_mostly_fractions(roles, column) and bool(roles.receipts() or _outflows(roles))


def _outflows(roles: Roles) -> list[int]:
    """The columns named for goods that leave, such as `issued`; failing those, `qty ordered`."""
    kinds = "", "flow", "stock", "item", "units", "id", "log"
    counts = {j: spelled(roles.table.header[j]) for j in roles.numbers() if _may_count(roles, j)}
    leaving = [j for j in counts if roles.kinds[j] in kinds and OUTFLOW.search(counts[j])]
    ordered = [j for j in counts if roles.kinds[j] == "order" and re.search("qu|qty", counts[j])]
    # Such as item_cnt_day, which passes for a part of the date.
    of_period = [j for j in counts if roles.kinds[j] == "date" and "units" in word_kinds(counts[j])]
    return leaving or roles.headed("value") or ordered or of_period


def _unexplained(roles: Roles) -> list[int]:
    """The numbers that may be quantities for all that their headers and their dates tell."""
    table = roles.table

    def only_describes_the_date(column: int) -> bool:
        if roles.labels is None:
            return False
        if len(table.column(column).texts) == 1:  # then only its header can tell
            return bool(re.search("year|quarter|month|week", roles.keys[column]))
        pairs = combined([roles.labels.codes, table.column(column).codes], len(table.cells))
        return pairs.max() + 1 == len(roles.labels.texts) < len(table.cells)

    numbers = [j for j in roles.numbers("") if table.header[j] and _may_count(roles, j)]
    return [j for j in numbers if not only_describes_the_date(j)]


def _is_panel_of_counts(roles: Roles, column: int) -> bool:
    """Whether the table has a row for most items and periods, never two, and counts in `column`.

    Such a table is kept for the sake of its one figure. Codes and readings differ from counts in
    having fractions, or in all being large and of one length.
    """
    table, values = roles.table, _sample(roles, column)
    if roles.receipts() or roles.has_times_of_day or (values % 1).any() or values.min() < 0:
        return False
    if values.min() >= 1_000 and len(f"{values.min():.0f}") == len(f"{values.max():.0f}"):
        return False
    if roles.labels is None:
        return not table.is_counter(column)
    items = roles.rough_items()
    cells = combined([items, roles.labels.codes], len(items)).max() + 1
    return cells == len(items) and 2 * cells > (items.max() + 1) * len(roles.labels.texts)


def _is_log_of_single_sales(roles: Roles) -> bool:
    """Whether a row is plainly one unit.

    It needs an item and a date; a receipt or a time of day, or else no number but keys; and no
    amount that is several times a price.
    """
    if not roles.has_item or roles.labels is None:
        return False
    named = [j for j in roles.having("units", "sold") if _may_count(roles, j)]
    if any(roles.table.mostly(j, re.compile(r"\d").match) for j in named):
        return False  # it has quantities after all, such as 2 kg
    amounts = [x for x in (_sample(roles, j) for j in roles.numbers("money")) if (x > 0).any()]
    for amount in amounts:
        counts = (amount[x > 0] / x[x > 0] for x in amounts)
        if any(np.allclose(x, np.round(x)) and x.max() > 1.5 and np.ptp(x) > 0.5 for x in counts):
            return False
    return roles.is_log or set(roles.numbers()) <= set(roles.having(*KEY_KINDS, "date"))


def _find_stock(roles: Roles) -> None:
    """Closing stock, flags, and orders."""
    table = roles.table
    for j in roles.numbers("out", "flag", "stock", "order"):
        kind, name = roles.kinds[j], roles.keys[j]
        values = {rough_value(x) for x in table.column(j).texts}
        is_flag = values <= {0, 1} or (kind == "flag" and max(values) <= 1)  # or a share of the day
        role = {"out": "sold_out", "flag": "in_stock" if is_flag else "stock"}.get(kind, kind)
        if kind == "stock" and is_flag and re.search(r"\b(is ?)?in ?stock|flag|status", name):
            role = "in_stock"
        others = [roles.keys[i] for i in roles.having(kind) if i != j]
        another_closes = any(re.search("clos|end", x) for x in others)
        if role in roles.of or another_closes:
            continue
        if role == "stock" and not _is_closing_stock(roles, j):
            table.notes.append(
                f"{table.name(j)} is not taken as the closing stock; "
                f"if it is, give {map_option('stock')}"
            )
        elif role != "order" or _may_count(roles, j):
            roles.take(role, j)


def _is_closing_stock(roles: Roles, column: int) -> bool:
    """A mere `balance` may be money. It must add up, or the file show no sign of accounts."""
    header = spelled(roles.table.header[column])
    if not _may_count(roles, column) or re.search(r"\bstart", header):
        return False
    if word_kinds(re.sub("balance|closing", "", header)) & {"stock", "flag", "units"}:
        return True
    units = roles.of.get("sales", roles.of.get("demand"))
    in_cents = re.compile(r"[.,]\d\d$|[.,]\d*[1-9]$").search
    has_cents = roles.table.mostly(column, in_cents) and (
        units is None or not any(map(in_cents, roles.table.column(units).texts))
    )
    if has_cents or re.search(r"\b(due|account|cash|bank|credit|customer|card|loyalty)\b", header):
        return False
    return not roles.receipts() or falls_with_sales(roles, column)
