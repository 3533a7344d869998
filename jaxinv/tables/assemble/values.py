"""Parsing the numbers in a table's value columns.

The whole table shares one decimal mark, so that an ambiguous 1.204 in one item can be settled by a
3.25 in another. Each distinct text is parsed once, and an item's values are then looked up by code.
"""

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.infer.items import ItemCells
from jaxinv.tables.infer.structure import Structure
from jaxinv.tables.messages import DECIMAL_OPTION, guessed_decimal_note, quote_names
from jaxinv.tables.parse.numbers import (
    FLAGS,
    evident_marks,
    infer_decimal_mark,
    is_ambiguous,
    is_error,
    parse_quantity,
)
from jaxinv.tables.table import Table

_FLAG_ROLES = "in_stock", "sold_out"
_ROLES_WITHOUT_VALUES = "key", "date", "attribute", "left out"
_UNREADABLE = np.inf  # marks a text that is an error only for the items that hold it


class CellValues:
    """The value of every cell that holds a quantity or a flag.

    Args:
        table: The table.
        structure: Its inferred structure.
        decimal: The user's decimal mark, or None to infer it.

    Attributes:
        columns: The table's value columns.
        slots: For each column of the table, its index in `columns`.
        cells: The encoded value columns, with codes of shape `[rows, len(columns)]`.
        numbers: The value of each distinct text as a quantity, with NaN for a missing value.
        flags: The same, except that words such as yes and no are 1 and 0.
        is_guessed: Whether the value of each distinct text depends on an inferred decimal mark.
        is_merge_copy: Whether each cell is a copy of the merged cell above it.
    """

    def __init__(self, table: Table, structure: Structure, decimal: str | None) -> None:
        """Encodes the value columns, chooses the decimal mark, and parses each distinct text.

        Spreadsheet errors become missing values, with a note.
        """
        self.table = table
        roles = structure.column_roles
        self.columns = [j for j, role in enumerate(roles) if role not in _ROLES_WITHOUT_VALUES]
        self.slots = np.zeros(len(roles), int)
        self.slots[self.columns] = np.arange(len(self.columns))
        self.cells = Column.encode(table.cells.take(self.columns, 1))
        texts = self.cells.texts

        self._decimal_remedy = f"give {DECIMAL_OPTION}"
        if table.subject != "sales" and len(evident_marks(texts)) == 1:
            # The option may be meant for the sales alone, so a second file's own evidence wins.
            decimal, self._decimal_remedy = None, "write it as the file's other numbers are"
        self.is_guessed = np.array([not decimal and is_ambiguous(text) for text in texts], bool)
        self._has_guesses = bool(self.is_guessed.any())
        if self._has_guesses:
            decimal = infer_decimal_mark(texts, table.source.delimiter)
        self._decimal = decimal

        self.numbers = np.array([self._parse(text) for text in texts])
        pairs = zip(texts, self.numbers, strict=True)
        self.flags = np.array([FLAGS.get(text.lower(), number) for text, number in pairs])
        self._has_unreadable = bool((self.numbers == _UNREADABLE).any())
        self.is_merge_copy = np.zeros(self.cells.codes.shape, bool)
        for column in table.merge_copies.keys() & set(self.columns):
            self.is_merge_copy[table.merge_copies[column], self.slots[column]] = True
        self._note_spreadsheet_errors()

    def _parse(self, text: str) -> float:
        try:
            return parse_quantity(text, self._decimal)
        except ValueError:
            return _UNREADABLE

    def _note_spreadsheet_errors(self) -> None:
        errors = [text for text in self.cells.texts if is_error(text)]
        if errors:
            rows, slots = np.nonzero(self.cells.map(is_error))
            first = self.table.locate(rows[0], self.columns[slots[0]])
            self.table.notes.append(
                f"cells with an error ({quote_names(errors)}) are taken as missing "
                f"({len(rows):,}), the first in {first}"
            )

    def read(self, item: ItemCells, role: str, notes: list[str]) -> np.ndarray:
        """Returns an item's value for one role in each entry, with NaN for a missing value.

        A note on any guessed decimal mark is appended to `notes`. Raises `ValueError`, with the row
        and the column, if a cell is unreadable.
        """
        rows, columns = item.addresses[role]
        codes = self.cells.codes[rows, self.slots[columns]].ravel()
        is_flag = role in _FLAG_ROLES or self.table.subject == "flags"
        values = (self.flags if is_flag else self.numbers)[codes]
        if self.table.merge_copies and not is_flag:  # a merged quantity counts once
            values[self.is_merge_copy[rows, self.slots[columns]].ravel()] = np.nan

        if self._has_unreadable and (values == _UNREADABLE).any():
            entry = np.argmax(values == _UNREADABLE)
            text = self.cells.texts[codes[entry]]
            try:
                parse_quantity(text, self._decimal)  # again, this time for its message
            except ValueError as error:
                location = self.table.locate(*item.cell(role, entry))
                raise ValueError(f"{location}: {text[:40]!r} {error}") from None

        if self._has_guesses and self.is_guessed[codes].any():
            guessed = np.flatnonzero(self.is_guessed[codes])
            text, value = self.cells.texts[codes[guessed[0]]], values[guessed[0]]
            name = self.table.name(item.cell(role, guessed[0])[1])
            notes.append(
                guessed_decimal_note(text, value, name, len(guessed), self._decimal_remedy)
            )
        return values
