"""The vocabulary of headers: what a header's words suggest about its column.

`kind_of` classifies a header by the words that shops and forecasting tools use, in English and
German and to a lesser extent in other languages. A kind is only evidence. The modules of `infer`
weigh it against the column's content before they give the column a role.

    Kind      The column seems to hold                  Example
    sold      the units sold, explicitly                units sold
    units     some quantity                             qty
    sales     either the units sold or the revenue      sales
    demand    uncensored demand                         demand
    stock     the closing stock                         on hand
    in_stock  a flag that is false in a stock-out       available
    sold_out  a flag that is true in a stock-out        stockout
    order     the units ordered                         ordered
    flow      another quantity of goods                 received, opening stock
    money     an amount of money                        price
    date      a date, or a part of one                  week
    log       a detail of a single transaction          receipt, cashier
    feature   a covariate or a remark                   temperature
    item      an item's code or name                    sku
    place     a location or a variant of an item        store, size
    group     a group of items                          category
    name      some name                                 description
    id        some identifier                           code

Any other header has the kind `UNKNOWN`. In a wide table such a header may be an item's name.
"""

import re
from functools import lru_cache

from jaxinv.tables.parse.text import fold

UNKNOWN = ""

# Each word is a regular expression. A header has the first kind to which any of its words belongs.
_WORDS_BY_KIND = {
    "sold_out": "oos soldout outofstock ausverkauft rupture",
    "in_stock": r"instock availab\w+ verfugbar disponible",
    "money": r"""
        \w*(price|preis|umsatz|betrag) revenues? turnover amount amt value costs? cogs margin profit
        tax vat discount takings prix precio importe montant omzet wert eur usd gbp dollars? [$€£]
        money spent outstanding payable receivable owed owing""",
    "flow": r"""
        opening beginning initial anfangs\w* receipts received deliver\w+ incoming zugang
        wareneingang purchase[sd] return(s|ed) waste[d]? shrinkage lost forecast budget target
        safety reorder lead weight""",
    "stock": r"""
        stock inventory hand onhand soh closing balance \w*bestand lager existencias voorraad""",
    "date": r"""
        \w*dat(e|um)(time)? ds timestamp period day week wk month quarter year yr fecha tag woche kw
        monat jahr""",
    "sold": r"sold verkauft\w* verkaufsmenge absatz\w* vendue?s? vendid[ao]s verkocht",
    "demand": "demand nachfrage bedarf demanda",
    "order": r"orders? ordered bestell\w+",
    "units": r"""
        qty quantit\w+ units? pcs pieces count cnt volume menge anzahl stuck(zahl)? stk qte cantidad
        unidades aantal antal quantidade""",
    "log": r"""
        receipt transactions? txn invoice ticket bill basket bon\w?r? beleg\w* rechnung\w* customer
        client kunde\w* cashier till register payment time hour uhrzeit zeit row index""",
    "feature": r"""
        weekday dow weekend \w*holiday (on)?promo(tion)? closed open temp(erature?)? rain(fall)?
        precipitation wind clouds? sunshine humidity snow weather wetter feiertag wochentag season
        footfall customers visitors comments? notes? remarks? bemerkung status""",
    "place": """
        stores? shop site location branch outlet warehouse depot plant filiale standort magasin
        tienda size colou?r variant""",
    "group": r"""
        categor\w+ cat \w*group dept department division class family brand type region state
        country city channel supplier vendor \w*gruppe kategorie""",
    "name": r"\w*name desc(ription)? title label \w*bezeichnung libelle nombre",
    "item": r"""
        items? sku produ[ck]t\w* produit articles? artikel\w* articulo material part ean upc gtin
        plu barcode asin series unique""",
    "sales": "sales? verkaufe? ventes? ventas? vendas",
    "id": "id code no nr nbr num(ber)? nummer ref(erence)? key",
    # Filler words, which may appear in a header of any kind.
    UNKNOWN: """
        of the in on at per total net gross daily weekly monthly current end(ing)? start(ing)? level
        flag avg mean min max kg mm c de""",
}
_PATTERN_BY_KIND = {
    kind: re.compile("|".join(words.split())) for kind, words in _WORDS_BY_KIND.items()
}
# A word of a second kind may change the meaning, as in stock code, order number or sales quantity.
_COMPOUND_KINDS = {("stock", "id"): "item", ("order", "id"): "log", ("units", "sales"): "sold"}

# The label of a row or a column of totals.
TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt(summe|ergebnis)?)"
    r"( \(.*\)| \d+| (all|for|of|sales|units)\b.*)?:?|all (items|products|stores)|.+ subtotal",
    re.I,
)


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(words.split())})\b")


# The patterns below settle what the kinds leave open. They apply to the result of `header_words`.

# Goods that leave, and units of measure: weaker evidence that a column holds the units sold.
OUTFLOW = _any_of(r"""
    ship(ped|ments?) (dis|des)patche[ds] issue[ds] distributed dispensed consum(ed|ption|o) used
    usage withdraw\w+ out(flow|bound|going)? offtake deplet\w+ picked rent(ed|als) bookings served
    (qty|quantity|units|items)\s(purchased|delivered|bought) abgang verbrauch entnahme\w* sorties?
    salidas? venduto vendite sprzeda\w+ ilosc mnozstvi prodej adet miktar jumlah maara aantallen
    qnty qnt qtd qtde qta cant kgs? kilos? lbs? lit(re|er)s? ton(ne)?s cases cartons boxes bottles
    packs portions cups weight n y target (num|number\sof)\sorders
""")
# Statistics over several periods, which are never one period's sales.
_SUMMARY = _any_of(r"""
    av(g|erage) mean median rolling moving cum(ulative)? ytd mtd lag\d* previous prev prior min max
    minimum maximum durchschnitt\w* (last|past)\s(year|month|week)
""")
# Numbers that count no goods: identifiers, scores and ratios.
_NOT_A_COUNT = _any_of(r"""
    (id|code|key|no|nr|num|number|nummer|ref)$ rank rating score stars age zip postal postcode phone
    index share percent(age)? pct ratio rate growth org(anization)? document doc party rep person
    per\s(pack|case|box|carton|pallet) (customer|visitor|review|guest|line)s?\scount
""")
# Identifiers of a sale or of its buyer, which mark a transaction log.
RECEIPT = _any_of(r"""
    receipt transaction txn invoice ticket bill basket bon\w?r? beleg\w* rechnung\w* customer
    client kunde\w* member order(id|number|no)? auftrag\w* cashier
    sales?\s(id|no|nr|number|document)
""")
# In a log of stock movements: the header of the column that gives each row's type, the values in
# it that mean a sale, and the values that mean any other movement.
MOVEMENT_HEADER = _any_of(r"type kind movement direction operation action \w*art typ tipo in\sout")
SALE_MOVEMENT = _any_of(r"""
    sales?(\s(order|invoice|shipment))? sold sell out(bound|ward|going)? stock\sout oos issued?
    goods\sissue shipment dispatch verkauf abgang vente sortie venta salida
""")
OTHER_MOVEMENT = _any_of(r"""
    purchase.* buy in(bound|ward|coming)? stock\sin (goods\s)?receipt received restock\w*
    replenish\w* transfer.* .*adj(ustment|mt)? (sales?\s)?returns? refund waste scrap damaged?
    write\soff opening.* einkauf zugang umlagerung retoure inventur achat entree compra entrada
""")


@lru_cache(4096)
def header_words(header: str) -> str:
    """Returns a header's words in lower case, without accents, and separated by single spaces.

    `UnitsSold` becomes `units sold`, and the spellings of "out of stock" become the word `oos`.
    """
    text = fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    text = re.sub(r"(out.of.stock|sold.out|stock.?out)s?", "oos", text)
    return " ".join(re.findall(r"[^\W_]+|[$€£]", text))


@lru_cache(4096)
def _kind_of_word(word: str) -> str | None:
    return next((kind for kind, words in _PATTERN_BY_KIND.items() if words.fullmatch(word)), None)


def word_kinds(header: str) -> set[str | None]:
    """Returns the kinds of a header's words, with None for any word not in the vocabulary."""
    words = header_words(header).split()
    return {None if word.isdecimal() else _kind_of_word(word) for word in words}


@lru_cache(4096)
def kind_of(header: str, loosely: bool = False) -> str:
    """Returns the kind of a header.

    By default every word must be in the vocabulary, so that "chicken stock" stays `UNKNOWN` and
    can be an item's name. With `loosely`, other words are ignored.
    """
    words, kinds = header_words(header).split(), word_kinds(header)
    kind = next((kind for kind in _PATTERN_BY_KIND if kind in kinds), UNKNOWN)
    if len(words) > 1 and words[0] in ("is", "has", "promotion", "event"):  # as in is_holiday
        return kind if kind in ("sold_out", "in_stock", "stock") else "feature"
    if None in kinds and not loosely:
        return UNKNOWN
    if kind in ("place", "group", "item") and words[-1] == "sales":  # as in store sales
        return "sales"
    for (first, second), compound in _COMPOUND_KINDS.items():
        if kind == first and second in kinds:
            return compound
    return kind


def may_count_goods(header: str) -> bool:
    """Returns whether nothing in a header marks its column as a statistic, a code or a score."""
    words = header_words(header)
    is_number_of = re.match(r"(number|no|nr|num) (of )?\w+$|(units?|qty|sold) number$", words)
    return not _SUMMARY.search(words) and bool(is_number_of or not _NOT_A_COUNT.search(words))
