"""Stage 3 of the reader: inferring the structure of a table.

The result, a `Structure`, says which cells belong to each item. The modules run in this order, and
`structure` calls all those after the second.

    profile     What each column seems to be, from its header and its content
    periods     Where the periods are: in a date column, or across the header
    layout      Whether the table is long, or wide with items in columns or in rows
    units       In long layout, which column holds the units sold
    stock       In long layout, which columns hold stock, flags and orders
    rows        Which rows are data, and not totals, remarks or unreadable
    keys        Which columns identify an item
    items       The cells of each item

The rules are heuristics. Their thresholds are judgements and not measurements. The example files in
`tests/files` show the cases that they must get right.
"""
