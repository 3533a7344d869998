"""Gathering each item's cells, from a table in long form or with items in columns or in rows."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from jaxinv.tables.dates import is_date, is_period
from jaxinv.tables.keys import item_keys
from jaxinv.tables.quantities import is_number, readings
from jaxinv.tables.roles import KEY_KINDS, Roles, map_option
from jaxinv.tables.table import Column, Sheet, combined, key, listing
from jaxinv.tables.words import TOTAL, kind_of

_COLUMNS_OPTION = "columns=[...] (--columns A,B)"
_MEASURES = {"sold": "sales", "units": "sales"} | {
    x: x for x in ("sales", "demand", "stock", "order")
}
Places = tuple[np.ndarray, np.ndarray]  # the row and the column of each cell


class Entries(NamedTuple):
    """Where one item's cells are."""

    item: str
    places: dict[str, Places]  # by role
    times: np.ndarray | None  # each entry's code among the labels
    about: dict[str, str]  # its keys and attributes, by header
    error: str | None = None


class Gathered(NamedTuple):
    layout: str
    items: list[Entries]
    labels: list[str]  # of the periods
    columns: list[str]  # the role of each
    is_log: bool  # a row is a sale, not a period
    notes: list[str]


def gather(
    table: Sheet, roles: Roles, layout: str | None, picked: Sequence[str] | None, of_flags: bool
) -> Gathered:
    """With `of_flags`, an in-stock flag stands where sales would."""
    notes: list[str] = []
    labels, is_timed = roles.labels() if "date" in roles.of else (None, False)
    layout, across = _layout(table, roles, layout, picked, of_flags)
    is_log = layout != "rows" and (is_timed or bool(roles.having("log")))
    if layout == "long":
        _find_measures(table, roles, of_flags, notes)
    measures = {x: j for x, j in roles.of.items() if x not in ("date", "item") and not across}
    rows = _data_rows(table, roles, labels, across or list(measures.values()), notes)
    if layout == "rows":
        labels = _labels_across(table, roles, across)
    # The label of each cell that holds a quantity.
    times = labels and labels.codes.reshape(-1, len(across) if layout == "rows" else 1)
    times = None if times is None else np.broadcast_to(times, (len(table.cells), times.shape[1]))

    sold = rows  # a return repeats a date without being another item
    if "sales" in measures:
        sold = rows[~table.column(measures["sales"]).map(lambda x: x.startswith("-"))[rows]]
    keys = item_keys(roles, sold, None if times is None else times[sold, 0], is_log)
    others = roles.kinds if layout == "rows" else roles.having(*KEY_KINDS, "")
    groups, described = _groups(table, rows, keys, [j for j in others if j not in keys])

    dates, items = {x: j for x, j in roles.of.items() if x == "date"}, []
    series = [([table.header[j]], {"sales": j}) for j in across if layout == "columns"]
    for own, (name, columns) in product(groups, series or [([], measures)]):
        about = {table.header[j]: table.column(j).text(own[0]) for j in sorted(keys + described)}
        title = "/".join([table.column(j).text(own[0]) for j in keys] + name)
        error = None
        if keys and not title:
            title, error = "(no name)", f"{table.where(own[0], keys[0])}: the item has no name"
        title = title or ("demand" if "demand" in measures else "sales")
        places = {x: (own, np.full(len(own), j)) for x, j in (columns | dates).items()}
        if layout == "rows":
            cells = own.repeat(len(across)), np.tile(across, len(own))
            places = {"sales": cells, "date": cells}
        own_times = None if times is None else times[own].ravel()
        items.append(Entries(title, places, own_times, about, error))
    items = _with_measures_merged(items, notes) + _only_named(table, keys, rows, measures)
    if picked and layout != "columns":
        items = [items[i] for i in _pick([x.item for x in items], picked, "item")]

    said = {j: "attribute" for j in described} | {j: x for x, j in roles.of.items()}
    said |= dict.fromkeys(across, "period" if layout == "rows" else "item")
    said |= dict.fromkeys(keys, "key") | dict.fromkeys(roles.date_parts, "date")
    if unused := [x for j, x in enumerate(table.header) if x and j not in said]:
        notes.append(f"columns left out ({len(unused)}): {listing(unused, 5)}")
    told = [said.get(j, "left out") for j in range(len(table.header))]
    return Gathered(layout, items, labels.texts if labels else [], told, is_log, notes)


def _layout(
    table: Sheet, roles: Roles, given: str | None, picked: Sequence[str] | None, of_flags: bool
) -> tuple[str, list[int]]:
    """And the columns that are periods, or items."""
    roles.across = roles.periods() if given == "rows" else [] if given else roles.across
    if roles.across:
        roles.kinds = {j: roles.kinds[j] for j in sorted(roles.kinds.keys() - set(roles.across))}
        return "rows", roles.across
    if given == "rows":
        raise ValueError(
            f"with a row for each item, headers must be periods: {listing(table.header)}"
        )
    names = [key(x) for x in picked or ()]
    is_picked = not roles.has_item and set(names) & set(roles.keys) - {"sales", "demand"}
    if (given or ("columns" if is_picked else _long_or_columns(table, roles, of_flags))) == "long":
        return "long", []
    across = _pick(table.header, picked, "column") if picked else _item_columns(table, roles)
    roles.kinds = {j: "place" for j in roles.having("place") if j not in across}
    return "columns", across


def _groups(
    table: Sheet, rows: np.ndarray, keys: list[int], others: list[int]
) -> tuple[list[np.ndarray], list[int]]:
    """Each item's rows, in the order of the file; and those `others` that only describe it."""
    group = combined((table.column(j).codes[rows] for j in keys), len(rows))
    order = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
    members = np.split(rows[order], np.bincount(group).cumsum()[:-1])
    firsts = np.array([x[0] for x in members])[group]
    codes = {j: table.column(j).codes for j in others if table.header[j]}
    described = [j for j, x in codes.items() if (x[rows] == x[firsts]).all()]
    return sorted(members, key=lambda x: x[0]), described


def _plain_columns(table: Sheet, roles: Roles) -> list[int]:
    """Those whose header says nothing, and so may be an item's name."""
    named = [j for j in roles.having("", "id") if table.header[j]]
    named = [j for j in named if not TOTAL.fullmatch(table.header[j])]
    named = [j for j in named if roles.kinds[j] == "" or not table.is_counter(j)]
    return sorted(j for j in named if j in roles.numeric or not table.mostly(j, bool))


def _long_or_columns(table: Sheet, roles: Roles, of_flags: bool) -> str:
    plain, measured = _plain_columns(table, roles), roles.having("sold", "units", "sales", "demand")
    is_lone = len(roles.kinds) == 1 and not {"sales", "demand"} & {*roles.keys, *roles.of}
    if is_lone and not (roles.has_item or of_flags) and (measured or roles.having("", "order")):
        roles.kinds = dict.fromkeys(roles.kinds, "")  # one item, named by its header
        return "columns"
    levels = {kind_of(x) for name in table.header if "/" in name for x in name.split("/")}
    if levels & _MEASURES.keys() and not roles.has_item and sum("/" in x for x in table.header) > 1:
        roles.kinds = {j: "" if "/" in table.header[j] else x for j, x in roles.kinds.items()}
        return "columns"
    if roles.has_item or roles.of.keys() & {"sales", "demand"} or not plain:
        return "long"
    if any(j in roles.numeric or roles.keys[j] in _MEASURES for j in measured):
        return "long"
    has_keys = any(j not in roles.numeric for j in roles.having(*KEY_KINDS, "") if j not in plain)
    is_keyed = has_keys and "date" in roles.of
    repeats = is_keyed and len(table.column(roles.of["date"]).texts) < 0.8 * len(table.cells)
    is_long = len(plain) == 1 and (repeats or roles.having("stock", "flag", "out"))
    return "long" if is_long else "columns"


def _find_measures(table: Sheet, roles: Roles, of_flags: bool, notes: list[str]) -> None:
    if not of_flags:
        roles.find_units()
    if not roles.of.keys() & {"sales", "demand"}:
        flags = roles.having("out", "flag", "stock") if of_flags else []
        values = [j for j in roles.kinds if roles.keys[j] == "value"]
        ordered = [j for j in roles.having("order") if re.search("qu|qty", roles.keys[j])]
        ordered = [j for j in ordered if j in roles.numeric]
        found = flags or _plain_columns(table, roles) or values or ordered
        if len(found) == 1:
            if not of_flags:
                notes.append(f"{table.name(found[0])} is taken as the units sold")
            roles.take("sold_out" if roles.kinds[found[0]] == "out" else "sales", found[0])
        elif not found and not of_flags and _is_till(table, roles):
            notes.append("there is no quantity, so each row is taken as one unit sold")
        else:
            raise ValueError(
                f"cannot tell which of {listing(table.header)} holds the units sold: "
                f"name it with {map_option('sales')}"
            )
    roles.find_stock()


def _is_till(table: Sheet, roles: Roles) -> bool:
    """Whether a row may be one sale: it has a receipt or a time of day, or no number to count."""
    if not roles.has_item or "date" not in roles.of:
        return False
    numbers = (roles.numeric & roles.kinds.keys()) - set(roles.having(*KEY_KINDS))
    has_time = table.mostly(roles.of["date"], re.compile(":").search)
    return bool(roles.having("log")) or has_time or not numbers


def _item_columns(table: Sheet, roles: Roles) -> list[int]:
    """Refuse unless it is plain which they are."""
    found = _plain_columns(table, roles) or list(roles.kinds)[:1] * (len(roles.kinds) == 1)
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
    raise ValueError(
        f"cannot tell which columns are items (counts are in {names or 'none'}): choose them with "
        f"{_COLUMNS_OPTION}, or name the one that holds sales with {map_option('sales')}"
    )


def _labels_across(table: Sheet, roles: Roles, across: list[int]) -> Column:
    """The headers; or, where each row is a year of months, the label of every cell."""
    names = [table.header[j].removeprefix("X") for j in across]
    is_year = re.compile(r"(19|20)\d\d$").match
    years = [j for j in roles.kinds if roles.keys[j] in ("year", "") and table.mostly(j, is_year)]
    if not years or len(names) != 12 or any(map(is_date, names)):
        return Column.of(names)
    roles.date_parts.append(years[0])
    del roles.kinds[years[0]]
    of_rows = table.column(years[0]).map(str, object)
    return Column.of([f"{year}-{x}" for year in of_rows for x in names])


def _data_rows(
    table: Sheet, roles: Roles, labels: Column | None, quantities: list[int], notes: list[str]
) -> np.ndarray:
    """The rows that are neither totals nor remarks, which have no period and no number."""
    is_dated = np.zeros(len(table.cells), bool) if labels is None else labels.map(is_period)
    named = [j for j in (roles.of.get("item"), *roles.having("item", "place")) if j is not None]
    titles = [table.column(j) for j in named]
    titles = (titles or [table.column(0)]) if labels is None else [*titles, labels]
    is_total = np.any([x.map(TOTAL.fullmatch) for x in titles], 0)
    is_data = is_dated | (labels is None and not roles.across)
    for i in np.flatnonzero(~is_data & ~is_total):
        cells = Column.of(table.cells[i, quantities].tolist()).texts
        is_data[i] = any(map(is_number, cells)) or (bool(roles.across) and any(table.cells[i, 1:]))
    left_out = {"totals": is_total, "rows with no period and no number": ~is_data & ~is_total}
    for what, rows in left_out.items():
        if rows.any():
            first = table.numbers[rows][0]
            notes.append(f"{what} are left out ({rows.sum():,}), the first in row {first}")
    if not (is_data & ~is_total).any():
        raise ValueError("there is no data below the header")
    return np.flatnonzero(is_data & ~is_total)


def _only_named(
    table: Sheet, keys: list[int], rows: np.ndarray, measures: dict[str, int]
) -> list[Entries]:
    """An item with no period or quantity is still reported."""
    if len(keys) != 1 or not measures or not keys[0]:
        return []
    names, column = table.column(keys[0]), next(iter(measures.values()))
    bare = {names.text(i): i for i in np.flatnonzero(~np.isin(names.codes, names.codes[rows]))}
    return [
        Entries(x, {}, None, {}, f"{table.where(i, column)}: the item has no values")
        for x, i in bare.items()
        if x and not TOTAL.fullmatch(x)
    ]


def _with_measures_merged(items: list[Entries], notes: list[str]) -> list[Entries]:
    """Series such as tea/sales and tea/stock are one item's."""
    parts = [x.item.split("/") for x in items]
    for level in range(min(map(len, parts)) * (len(items) > 1)):
        kinds = {x: kind_of(x) for x in {x[level] for x in parts}}
        sold = [x for x in kinds.values() if _MEASURES.get(x) in ("sales", "demand")]
        if not all(kinds.values()) or len(sold) != 1:
            continue
        merged: dict[str, dict[str, Entries]] = defaultdict(dict)
        for x, entries in zip(parts, items, strict=True):
            name = "/".join(x[:level] + x[level + 1 :]) or "sales"
            merged[name][_MEASURES.get(kinds[x[level]], "")] = entries
        notes += [f"the measure {x!r} is left out" for x in kinds if kinds[x] not in _MEASURES]
        items = [_as_one(name, x) for name, x in merged.items() if x.keys() & {"sales", "demand"}]
        break
    count = Counter(x.item for x in items)
    twice = [
        x._replace(error=f"several columns are named {x.item!r}") if count[x.item] > 1 else x
        for x in items
    ]
    return list({x.item: x for x in twice}.values())


def _as_one(name: str, series: dict[str, Entries]) -> Entries:
    """`series` has an item's measures; those on the periods of its sales are kept."""
    main = series.get("sales") or series["demand"]
    places = {"date": main.places.get("date", main.places["sales"])}
    for measure, other in series.items():
        is_as_long = np.shape(other.places["sales"]) == np.shape(main.places["sales"])
        if measure and is_as_long and np.all(other.times == main.times):
            places[measure] = other.places["sales"]
    return main._replace(item=name, places=places)


def _pick(names: Sequence[str], picked: Sequence[str], kind: str) -> list[int]:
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
