"""Parsers for the content of cells, which every stage of the reader uses.

`text` turns any cell into one line of text. `numbers` and `dates` then parse such texts. A single
text is often ambiguous, as 1,234 and 01/02/2024 are, so both also infer a convention from all the
texts of a file. Nothing here knows about rows or columns.
"""
