"""Stage 4 of the reader: assembling each item's cells into a `History`.

`values` parses the numbers. `calendars` infers the length of a period from the dates, and
`timelines` uses it to place each entry in a period, and to decide whether a period without an entry
is a zero or a missing value. `histories` combines the numbers and the timeline of each item.

A fault that concerns one item raises `ValueError`, which `histories` turns into that item's
`error`, so that the other items are still read.
"""
