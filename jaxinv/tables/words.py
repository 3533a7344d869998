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
flow: opening beginning anfangs\w* receipts received deliver\w+ incoming zugang wareneingang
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


@lru_cache(4096)
def kind_of(header: str, loosely: bool = False) -> str:
    """Unless taken `loosely`, all its words must be known: chicken stock is an item."""
    text = plain(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header))
    words = re.findall(
        r"[^\W_]+|[$€£]", re.sub(r"(out.of.stock|sold.out|stock.?out)s?", "oos", text)
    )
    found = {next((k for k, x in _KINDS.items() if x.fullmatch(word)), None) for word in words}
    kind = next((x for x in _KINDS if x in found), "")
    if words[1:] and words[0] in ("is", "has", "promotion", "event"):
        return kind if kind in ("out", "flag", "stock") else "feature"
    if None in found and not loosely:
        return ""
    return next((_PAIRS[kind, x] for x in found if x and (kind, x) in _PAIRS), kind)


def printable(text: str) -> str:
    """Without control characters, with which a name from a file could steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in text)
