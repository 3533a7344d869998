"""What a header says about its column, in the words of shops and of forecasting tools."""

import re
from functools import lru_cache

from jaxinv.tables.dates import plain

# A header is of the first kind that any of its words has.
_WORDS = r"""
out: oos soldout outofstock ausverkauft rupture
flag: instock availab\w+ verfugbar disponible
money: \w*(price|preis|umsatz|betrag) revenues? turnover amount amt value costs? cogs margin profit
  tax vat discount takings prix precio importe montant omzet wert eur usd gbp dollars? [$€£]
  money spent outstanding payable receivable owed owing
flow: opening beginning initial anfangs\w* receipts received deliver\w+ incoming zugang wareneingang
  purchase[sd] return(s|ed) waste[d]? shrinkage lost forecast budget target safety reorder lead
  weight
stock: stock inventory hand onhand soh closing balance \w*bestand lager existencias voorraad
date: \w*dat(e|um)(time)? ds timestamp period day week wk month quarter year yr fecha tag woche kw
  monat jahr
sold: sold verkauft\w* verkaufsmenge absatz\w* vendue?s? vendid[ao]s verkocht
demand: demand nachfrage bedarf demanda
order: orders? ordered bestell\w+
units: qty quantit\w+ units? pcs pieces count cnt volume menge anzahl stuck(zahl)? stk qte cantidad
  unidades aantal antal quantidade
log: receipt transactions? txn invoice ticket bill basket bon\w?r? beleg\w* rechnung\w* customer
  client kunde\w* cashier till register payment time hour uhrzeit zeit row index
feature: weekday dow weekend \w*holiday (on)?promo(tion)? closed open temp(erature?)? rain(fall)?
  precipitation wind clouds? sunshine humidity snow weather wetter feiertag wochentag season
  footfall customers visitors comments? notes? remarks? bemerkung status
place: stores? shop site location branch outlet warehouse depot plant filiale standort magasin
  tienda size colou?r variant
group: categor\w+ cat \w*group dept department division class family brand type region state country
  city channel supplier vendor \w*gruppe kategorie
name: \w*name desc(ription)? title label \w*bezeichnung libelle nombre
item: items? sku produ[ck]t\w* produit articles? artikel\w* articulo material part ean upc gtin plu
  barcode asin series unique
sales: sales? verkaufe? ventes? ventas? vendas
id: id code no nr nbr num(ber)? nummer ref(erence)? key
other: of the in on at per total net gross daily weekly monthly current end(ing)? start(ing)? level
  flag avg mean min max kg mm c de
"""
_KINDS = {
    kind.replace("other", ""): re.compile("|".join(words.split()))
    for kind, words in re.findall(r"(\w+): ((?:.|\n )+)", _WORDS)
}
# A second word may change the meaning, as in stock code, order number, sales quantity.
_PAIRS = {("stock", "id"): "item", ("order", "id"): "log", ("units", "sales"): "sold"}
TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|gesamt(summe|ergebnis)?)"
    r"( \(.*\)| \d+| (all|for|of|sales|units)\b.*)?:?|all (items|products|stores)|.+ subtotal",
    re.I,
)


def _any_of(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b({'|'.join(words.split())})\b")


# These are looked for in `spelled` headers, once the kinds have left a question open.
OUTFLOW = _any_of(r"""
    ship(ped|ments?) (dis|des)patche[ds] issue[ds] distributed dispensed consum(ed|ption|o) used
    usage withdraw\w+ out(flow|bound|going)? offtake deplet\w+ picked rent(ed|als) bookings served
    (qty|quantity|units|items)\s(purchased|delivered|bought) abgang verbrauch entnahme\w* sorties?
    salidas? venduto vendite sprzeda\w+ ilosc mnozstvi prodej adet miktar jumlah maara aantallen
    qnty qnt qtd qtde qta cant kgs? kilos? lbs? lit(re|er)s? ton(ne)?s cases cartons boxes bottles
    packs portions cups weight n y target (num|number\sof)\sorders
""")
SUMMARY = _any_of(r"""
    av(g|erage) mean median rolling moving cum(ulative)? ytd mtd lag\d* previous prev prior min max
    minimum maximum durchschnitt\w* (last|past)\s(year|month|week)
""")
NO_COUNT = _any_of(r"""
    (id|code|key|no|nr|num|number|nummer|ref)$ rank rating score stars age zip postal postcode phone
    index share percent(age)? pct ratio rate growth org(anization)? document doc party rep person
    per\s(pack|case|box|carton|pallet) (customer|visitor|review|guest|line)s?\scount
""")
RECEIPT = _any_of(r"""
    receipt transaction txn invoice ticket bill basket bon\w?r? beleg\w* rechnung\w* customer
    client kunde\w* member order(id|number|no)? auftrag\w* cashier
    sales?\s(id|no|nr|number|document)
""")
# The column of a ledger that tells what each row is, and what it says of sales and of the rest.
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
def spelled(header: str) -> str:
    """Its words in lower case, without accents, and with one space between them."""
    text = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    text = re.sub(r"(out.of.stock|sold.out|stock.?out)s?", "oos", text)
    return " ".join(re.findall(r"[^\W_]+|[$€£]", text))


@lru_cache(4096)
def _kind_of_word(word: str) -> str | None:
    return next((kind for kind, words in _KINDS.items() if words.fullmatch(word)), None)


def word_kinds(header: str) -> set[str | None]:
    """The kinds of its words, with None for an unknown one."""
    return {None if x.isdecimal() else _kind_of_word(x) for x in spelled(header).split()}


@lru_cache(4096)
def kind_of(header: str, loosely: bool = False) -> str:
    """Unless taken `loosely`, all its words must be known: chicken stock is an item."""
    words, found = spelled(header).split(), word_kinds(header)
    kind = next((x for x in _KINDS if x in found), "")
    if words[1:] and words[0] in ("is", "has", "promotion", "event"):
        return kind if kind in ("out", "flag", "stock") else "feature"
    if None in found and not loosely:
        return ""
    if kind in ("place", "group", "item") and words[-1] == "sales":  # as in store sales
        return "sales"
    return next((_PAIRS[kind, x] for x in found if x and (kind, x) in _PAIRS), kind)


def printable(text: str) -> str:
    """Without control characters, with which a name from a file could steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
