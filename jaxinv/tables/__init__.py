"""Reading and writing tables. This package imports no JAX and does no inventory mathematics.

Sales data arrive as a shop's software exported them: with titles above the header, in any of
three layouts, with local spellings of numbers and dates. The reader turns such a source into one
`History` for each item. It counts whatever it drops or assumes in a note, and where two readings
are plausible it raises an error that names the option which decides between them.

Start at `read.read_sales`, then read `pipeline`, which calls the four stages in turn.

    Stage        Modules            Result
    1. Load      load/              `Cells`: a grid of raw cells for each sheet
    2. Header    header, table      `Table`: the column headers, and the rows below them
    3. Infer     infer/             `Structure`: the layout, each column's role, each item's cells
    4. Assemble  assemble/          `History`: each item's numbers, on a regular calendar

The stages share four tools.

    parse/      The number or the date that a text stands for
    words       What a header's words suggest about its column
    columns     Dictionary encoding, so that each distinct text is parsed only once
    messages    Pieces of the notes and errors

Four other kinds of file are read. The first two pass through all four stages, and `matching` then
pairs their items with those of the sales. The last two have one row for each item or node, so
`parameters` takes the place of stages 3 and 4.

    in_stock    Flags that mark stock-outs (`--in-stock`)
    forecasts   The user's own forecasts (`--forecast`)
    listings    Each item's stock, costs and lead time (`--items`)
    networks    The nodes of a supply network (`--network`)

For output, `write` saves a table of results, and `files` replaces a file atomically.
"""
