"""The numbers in the cells of a sales file, read by the conventions that the whole file shows."""

import numpy as np

from jaxinv.tables.columns import Column
from jaxinv.tables.entries import Entries, Gathered
from jaxinv.tables.quantities import (
    DECIMAL_OPTION,
    FLAGS,
    infer_decimal,
    is_ambiguous,
    is_error,
    parse_quantity,
    shown_marks,
)
from jaxinv.tables.table import Sheet, listing

_FLAG_ROLES = "in_stock", "sold_out"
_WITHOUT_NUMBERS = "key", "date", "attribute", "left out"


class Amounts:
    """Every cell that holds a quantity or a flag. Each distinct text is parsed once."""

    def __init__(self, table: Sheet, found: Gathered, decimal: str | None) -> None:
        self.table, self.found = table, found
        self.columns = [j for j, role in enumerate(found.columns) if role not in _WITHOUT_NUMBERS]
        self.slots = np.zeros(len(found.columns), int)  # the place of each column among those
        self.slots[self.columns] = np.arange(len(self.columns))
        self.cells = Column.of(table.cells.take(self.columns, 1))
        texts = self.cells.texts
        self.remedy = f"give {DECIMAL_OPTION}"
        if table.subject != "sales" and len(shown_marks(texts)) == 1:
            # The option may be there for the sales alone, beside a forecast that a tool wrote.
            decimal, self.remedy = None, "write it as the file's other numbers are"
        is_guessed = [not decimal and is_ambiguous(x) for x in texts]
        self.is_guessed = np.array(is_guessed) if any(is_guessed) else None
        self.mark = infer_decimal(texts, table.source.delimiter) if any(is_guessed) else decimal
        self.numbers = np.array([self._value(x) for x in texts])
        self.flags = np.array(
            [FLAGS.get(x.lower(), number) for x, number in zip(texts, self.numbers, strict=True)]
        )
        self.has_junk = bool(np.isinf(self.numbers).any())
        self.is_copy = np.zeros(self.cells.codes.shape, bool)
        for column in table.copied.keys() & set(self.columns):
            self.is_copy[table.copied[column], self.slots[column]] = True
        self._note_errors()

    def _value(self, text: str) -> float:
        """Infinite if it cannot be read: only an item that holds it is at fault."""
        try:
            return parse_quantity(text, self.mark)
        except ValueError:
            return np.inf

    def _note_errors(self) -> None:
        """Count the cells in which a spreadsheet's formula failed."""
        if errors := [x for x in self.cells.texts if is_error(x)]:
            rows, slots = np.nonzero(self.cells.map(is_error))
            self.table.notes.append(
                f"cells with an error ({listing(errors)}) are taken as missing ({len(rows):,}), "
                f"the first in {self.table.where(rows[0], self.columns[slots[0]])}"
            )

    def of(self, entries: Entries, role: str, notes: list[str]) -> np.ndarray:
        """One item's values in a role, NaN where missing. A guessed decimal mark joins `notes`."""
        rows, columns = entries.places[role]
        codes = self.cells.codes[rows, self.slots[columns]].ravel()
        is_flag = role in _FLAG_ROLES or self.table.subject == "flags"
        values = (self.flags if is_flag else self.numbers)[codes]
        if self.table.copied and not is_flag:  # a merged quantity counts once
            values[self.is_copy[rows, self.slots[columns]].ravel()] = np.nan
        for entry in np.flatnonzero(np.isinf(values))[:1] if self.has_junk else ():
            text = self.cells.texts[codes[entry]]
            try:
                parse_quantity(text, self.mark)
            except ValueError as error:
                where = self.table.where(*entries.cell(role, entry))
                raise ValueError(f"{where}: {text[:40]!r} {error}") from None
        if self.is_guessed is not None and (is_guessed := self.is_guessed[codes]).any():
            entry = is_guessed.argmax()
            notes.append(
                f"{self.cells.texts[codes[entry]]} is read as {values[entry]:.10g} in column "
                f"{self.table.name(entries.cell(role, entry)[1])}, and so are all like it "
                f"({is_guessed.sum():,}); if not, {self.remedy}"
            )
        return values
