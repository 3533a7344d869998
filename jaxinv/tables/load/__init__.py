"""Stage 1 of the reader: loading a source as a grid of raw cells.

Start at `sources`, which detects the format and calls one of four loaders: `delimited` (CSV and
TSV), `workbooks`, `frames` (data frames, arrays and Parquet) and `monash` (tsf files). Each returns
the `Cells` that `cells` defines, so that later stages need not know the format. `workbook_scan`
collects the facts about a workbook that the library which loads it does not report.
"""
