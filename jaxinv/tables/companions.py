"""What the files beside the sales share: their items are matched to those of the sales."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence

from jaxinv.history import History
from jaxinv.tables.table import key, listing
from jaxinv.tables.understanding import Understood


def matched(
    found: Understood, histories: Sequence[History]
) -> tuple[dict[str, History], list[str]]:
    """The series of a second file by the name of their item in the sales, and notes on that file.

    Names match as spelled, else whatever their case or spacing, else by the key columns in any
    order. Two files of one item each always match.
    """
    given, notes = found.histories, list(found.notes)
    by_name = {x.item: x for x in given}
    pairs = {x.item: by_name[x.item] for x in histories if x.item in by_name}
    if len(pairs) < min(len(given), len(histories)):
        for likeness in key, _parts:
            spare = _unique([x for x in given if x.item not in pairs], likeness)
            asking = _unique([x for x in histories if x.item not in pairs], likeness)
            pairs |= {x.item: spare[name] for name, x in asking.items() if name in spare}
    if not pairs and len(given) == len(histories) == 1:
        pairs = {histories[0].item: given[0]}
        if not {given[0].item, histories[0].item} & {"sales", "demand"}:
            notes.append(f"{given[0].item!r} is taken as the item {histories[0].item!r}")
    if not pairs:
        raise ValueError(
            f"it has none of the items, only {listing(list(by_name), 5)}: "
            f"name them as the sales do, such as {histories[0].item!r}"
        )

    used = {x.item for x in pairs.values()}
    if unknown := [x.item for x in given if x.item not in used]:
        notes.append(f"items with no sales are left out ({len(unknown):,}): {listing(unknown, 5)}")
    affected = defaultdict(list)
    for history in (x for x in histories if x.item in pairs):
        for note in pairs[history.item].notes:
            if not (note.startswith("a period is") and note in history.notes):
                affected[note].append(history.item)
    return pairs, notes + _summary(affected)


def _parts(name: str) -> str:
    """A name without the order of its keys, unless two are numbers, which only the order tells."""
    parts = key(name).split("/")
    return "/".join(parts if sum(map(str.isdecimal, parts)) > 1 else sorted(parts))


def _unique(series: Sequence[History], likeness: Callable[[str], str]) -> dict[str, History]:
    """Each by its likeness, if it shares that with no other."""
    alike = defaultdict(list)
    for x in series:
        alike[likeness(x.item)].append(x)
    return {name: found[0] for name, found in alike.items() if len(found) == 1}


def _summary(affected: dict[str, list[str]]) -> list[str]:
    """Each note with its items. Notes that differ only in their numbers are told once."""
    kinds = defaultdict(list)
    for note in affected:
        kinds[re.sub(r"\d[\d.,]*", "", note)].append(note)
    lines = []
    for first, *others in kinds.values():
        more = sum(len(affected[x]) for x in others)
        likewise = f"; likewise for {more:,} more" if more else ""
        lines.append(f"{listing(affected[first], 3)}: {first}{likewise}")
    return lines
