"""Matching the items of an in-stock file or a forecast file to those of the sales.

Two files from different programs rarely spell names in exactly the same way, so the match is
loosened in steps. A loose match counts only if it is unique in both files.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from jaxinv.history import History
from jaxinv.tables.messages import quote_names
from jaxinv.tables.parse.text import normalize_name
from jaxinv.tables.pipeline import Understood


def match_items(
    second_file: Understood, histories: Sequence[History]
) -> tuple[dict[str, History], list[str]]:
    """Pairs the series of a second file with the sales histories.

    Names are compared exactly, then without regard to case or spacing, and then with their keys in
    any order. If each file has just one item, the two always match.

    Returns:
        The second file's series, by the name of their item in the sales; and notes on that file.

    Raises:
        ValueError: If no item matches.
    """
    series, notes = second_file.histories, list(second_file.notes)
    matches = _match_names(series, histories)
    if not matches and len(series) == len(histories) == 1:
        matches = {histories[0].item: series[0]}
        if not {series[0].item, histories[0].item} & {"sales", "demand"}:
            notes.append(f"{series[0].item!r} is taken as the item {histories[0].item!r}")
    if not matches:
        names = list(dict.fromkeys(one.item for one in series))
        raise ValueError(
            f"it has none of the items, only {quote_names(names, 5)}: "
            f"name them as the sales do, such as {histories[0].item!r}"
        )

    used = {match.item for match in matches.values()}
    if unused := [one.item for one in series if one.item not in used]:
        notes.append(
            f"items with no sales are left out ({len(unused):,}): {quote_names(unused, 5)}"
        )
    return matches, notes + _summarize_item_notes(matches, histories)


def _match_names(series: Sequence[History], histories: Sequence[History]) -> dict[str, History]:
    by_name = {one.item: one for one in series}
    matches = {sales.item: by_name[sales.item] for sales in histories if sales.item in by_name}
    if len(matches) < min(len(series), len(histories)):
        for normalize in normalize_name, _with_sorted_keys:
            offered = _by_unique_name([one for one in series if one.item not in matches], normalize)
            wanted = _by_unique_name(
                [one for one in histories if one.item not in matches], normalize
            )
            matches |= {wanted[name].item: offered[name] for name in wanted if name in offered}
    return matches


def _with_sorted_keys(name: str) -> str:
    """Sorts the keys in a name, unless several are numbers, which only their order tells apart."""
    keys = normalize_name(name).split("/")
    return "/".join(keys if sum(map(str.isdecimal, keys)) > 1 else sorted(keys))


def _by_unique_name(
    histories: Sequence[History], normalize: Callable[[str], str]
) -> dict[str, History]:
    """Indexes histories by their normalized name, without those that share it with another."""
    groups = defaultdict(list)
    for history in histories:
        groups[normalize(history.item)].append(history)
    return {name: group[0] for name, group in groups.items() if len(group) == 1}


def _summarize_item_notes(matches: dict[str, History], histories: Sequence[History]) -> list[str]:
    """Condenses the notes on the matched series into one line for each kind of note.

    Notes that differ only in their numbers are of one kind. A note on the length of a period is
    skipped if the sales already have it.
    """
    items_by_note = defaultdict(list)
    for history in histories:
        if history.item in matches:
            for note in matches[history.item].notes:
                if not (note.startswith("a period is") and note in history.notes):
                    items_by_note[note].append(history.item)

    notes_by_kind = defaultdict(list)
    for note in items_by_note:
        notes_by_kind[re.sub(r"\d[\d.,]*", "", note)].append(note)
    lines = []
    for first, *others in notes_by_kind.values():
        more = sum(len(items_by_note[note]) for note in others)
        likewise = f"; likewise for {more:,} more" if more else ""
        lines.append(f"{quote_names(items_by_note[first], 3)}: {first}{likewise}")
    return lines
