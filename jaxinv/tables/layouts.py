"""Whether a table is in long form, or has its items in columns or in rows."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxinv.tables.columns import Column, combined
from jaxinv.tables.dates import is_date
from jaxinv.tables.ledgers import balance
from jaxinv.tables.quantities import readings
from jaxinv.tables.roles import KEY_KINDS, Roles, map_option
from jaxinv.tables.table import key, listing
from jaxinv.tables.words import kind_of, word_kinds

MEASURES = {"sold": "sales", "units": "sales"} | {  # the role of each kind of header
    x: x for x in ("sales", "demand", "stock", "order")
}
_COLUMNS_OPTION = "columns=[...] (--columns A,B)"


def find_layout(
    roles: Roles, given: str | None, picked: Sequence[str] | None
) -> tuple[str, list[int]]:
    """The layout, and the columns that are its periods or its items, if it is wide."""
    table = roles.table
    roles.across = roles.periods() if given == "rows" else [] if given else roles.across
    if roles.across:
        roles.kinds = {j: roles.kinds[j] for j in sorted(roles.kinds.keys() - set(roles.across))}
        return "rows", roles.across
    if given == "rows":
        raise ValueError(
            f"with a row for each item, headers must be periods, not {listing(table.header)}: "
            "head them 1, 2, 3 or with dates, or leave layout= (--layout) out"
        )
    names = {key(x) for x in picked or ()}
    is_picked = not roles.has_item and names & set(roles.keys) - {"sales", "demand"}
    if (given or ("columns" if is_picked else _long_or_columns(roles))) == "long":
        return "long", []
    across = pick(table.header, picked, "column") if picked else _item_columns(roles)
    roles.kinds = {j: "place" for j in roles.having("place") if j not in across}
    return "columns", across


def _long_or_columns(roles: Roles) -> str:
    """Items are in columns only if there are plain headers, and no sign of the long form."""
    table, plain = roles.table, roles.plain_columns()
    measured = roles.having("sold", "units", "sales", "demand")
    is_lone = len(roles.kinds) == 1 and not (roles.has_quantity or roles.headed("sales", "demand"))
    is_lone = is_lone and not roles.has_item and table.subject == "sales"
    if is_lone and (measured or roles.having("", "order")):
        (lone,) = roles.kinds
        if lone not in roles.numeric and table.mostly(lone, bool) and _repeats_dates(roles):
            roles.has_item = True  # a log of names
            return "long"
        roles.kinds = dict.fromkeys(roles.kinds, "")  # one item, named by its header
        return "columns"
    levels = {x for name in table.header if "/" in name for x in name.split("/")}
    is_levelled = not roles.has_item and sum("/" in x for x in table.header) > 1
    if is_levelled and any(kind_of(x) in MEASURES for x in levels):
        roles.kinds = {j: "" if "/" in table.header[j] else x for j, x in roles.kinds.items()}
        return "columns"
    if roles.has_item or roles.has_quantity:
        return "long"
    if _names_items(roles):
        roles.has_item = True
        return "long"
    if not plain or any(j in roles.numeric or roles.keys[j] in MEASURES for j in measured):
        return "long"
    has_keys = bool(set(roles.having(*KEY_KINDS, "")) - roles.numeric - set(plain))
    is_single = len(plain) == 1 and (
        (has_keys and _repeats_dates(roles)) or roles.having("stock", "flag", "out")
    )
    is_ledger = not is_single and roles.having("stock") and table.subject == "sales"
    return "long" if is_single or (is_ledger and balance(roles)) else "columns"


def _repeats_dates(roles: Roles) -> bool:
    return roles.labels is not None and len(roles.labels.texts) < 0.8 * len(roles.labels.codes)


def _names_items(roles: Roles) -> bool:
    """Whether a text is headed as a product's name, or tells apart the rows of one date."""
    table = roles.table
    if roles.labels is None:
        return False
    names = [j for j in roles.having("name") if j not in roles.numeric]
    if any("item" in word_kinds(table.header[j]) for j in names):
        return True
    if not _repeats_dates(roles):
        return False
    # A log of a shop's hours may have a text, such as who served, beside a column for each item.
    is_hourly = roles.is_log and not roles.having("money") and len(roles.plain_columns()) > 1
    texts = [j for j in roles.having("name", *[""] * (not is_hourly)) if j not in roles.numeric]
    if not roles.is_timed:
        texts += [j for j in roles.numbers("") if roles.keys[j].endswith(" id")]
    dated = [roles.labels.codes, *(table.column(j).codes for j in roles.having("place"))]
    count = combined(dated, len(table.cells)).max()
    return any(
        combined([*dated, table.column(j).codes], len(table.cells)).max() > count for j in texts
    )


def _item_columns(roles: Roles) -> list[int]:
    """The columns that are items. It refuses unless it is plain which they are."""
    table = roles.table
    found = roles.plain_columns() or list(roles.kinds)[:1] * (len(roles.kinds) == 1)
    values = {
        j: [min(x.values()) for x in map(readings, table.column(j).texts[:200]) if x]
        for j in found[:200]
    }
    whole = [j for j in values if not any(x % 1 for x in values[j]) and set(values[j]) != {0, 1}]
    is_odd = any(np.mean(np.less(x, 0)) > 0.2 for x in values.values() if x)
    is_odd |= bool(set(roles.having("feature")) & roles.numeric) and 0 < len(whole) < len(values)
    if len(found) == 1 or (found and "date" in roles.of and not is_odd):
        return found
    names = listing([table.header[j] for j in whole])
    remedy = table.remedy(
        f"choose them with {_COLUMNS_OPTION}, "
        f"or name the one that holds sales with {map_option('sales')}",
        "keep a column headed date and one for each item, and remove the others",
    )
    raise ValueError(
        f"cannot tell which columns are items (counts are in {names or 'none'}): {remedy}"
    )


def labels_across(roles: Roles, across: list[int]) -> Column:
    """The headers; or, where each row is a year of months, the label of every cell."""
    table = roles.table
    names = [table.header[j].removeprefix("X") for j in across]
    is_year = re.compile(r"(19|20)\d\d$").match
    years = [j for j in roles.kinds if roles.keys[j] in ("year", "") and table.mostly(j, is_year)]
    if not years or len(names) != 12 or any(map(is_date, names)):
        return Column.of(names)
    roles.date_parts.append(years[0])
    del roles.kinds[years[0]]
    of_rows = table.column(years[0]).map(str, object)
    return Column.of([f"{year}-{x}" for year in of_rows for x in names])


def pick(names: Sequence[str], picked: Sequence[str], kind: str) -> list[int]:
    """Where each picked name is: as spelled if it can be, else whatever its case or spacing."""
    exact = {name: i for i, name in enumerate(names)}
    loose = defaultdict(set)
    for name, i in exact.items():
        loose[key(name)].add(i)
    found: list[int] = []
    for name in picked:
        matches = {exact[name]} if name in exact else loose[key(name)]
        if len(matches) != 1:
            cause = f"several {kind}s are named like" if matches else f"there is no {kind}"
            raise ValueError(f"{cause} {name!r}: {_COLUMNS_OPTION} takes {listing(names)}")
        found.extend(matches)
    return list(dict.fromkeys(found))
