"""The units that a heading or a title states: per cent, per 10,000, months, thousands.

The languages are those of a life table's headings. Words are written here without their accents.
"""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal, NamedTuple

from jointlife.warehouse.reading.formats.text import unaccented

Kind = Literal["rate", "time", "size"]


class Unit(NamedTuple):
    kind: Kind
    per: float  # how many of it make a rate of 1, a year, or one life or pound
    words: str  # as messages give it


def rate_per(per: float) -> Unit:
    words = {1: "fractions", 100: "per cent"}.get(int(per), f"per {per:,.10g}")
    return Unit("rate", per, words)


_PER = r"(?:\b(?:per|pour|por|je|pro|auf|na|op|ogni|cada|out of)\s*(?:cada\s*)?)"
_POWER = r"(10{0,2}k\b|1(?:[ .,']?0){2,}(?![.,]?\d)|10\s*(?:\^|\*\*)\s*[-−]?\d|1e\+?\d)"
# "Per 1,000", "q × 1,000", "1,000 q" and the Hungarian "1,000 főre".
_NUMBERED = re.compile(
    rf"(?:{_PER}|(?:[×*]|(?<![a-z])x)\s*){_POWER}|(?<![\d.,]){_POWER}\s*(?:[×*·]\s*|x\s+)?"
    r"(?=[qm][_(\[]?(?:[xy]|\b)|fore\b|lakosra\b)"
)
_RATES = {
    100_000: rf"{_PER}(?:hundred thousand|cent mille|cien mil|centomila|hunderttausend)\b",
    1_000_000: rf"{_PER}million\b|\bppm\b",
    10_000: rf"‱|{_PER}(?:ten thousand|dix mille)\b|\bbps?\b|\bbasis ?p(?:oint|unkt|unt)\w*"
    r"|\bp(?:oint|unt)\w* (?:de |di )?bas(?:e|icos)\b|\bpunkt\w* bazow\w*|\bbazispont\w*",
    1000: rf"‰|{_PER}(?:mil|mille?|thousand|tausend|duizend)\b|\bpromil\w*|\bezrelek\w*",
    100: rf"%|{_PER}(?:cent(?:age|o|uale)?|ciento)\b|\bpct\b|\bpro[cz]ent(?:en|ach)?\b"
    r"|\bporcentaje\b|\bszazalek\w*",
}
_TIMES = {
    Unit("time", 1, "years"): "y yr year jahr an annee ano anno jaar rok ev"
    " | yrs years jahre jahren ans annees anos anni jaren lat lata latach evek",
    Unit("time", 4, "quarters"): "q quarter | quarters quartale trimestres trimestri",
    Unit("time", 12, "months"): "m mo mth month monat mes mese maand miesiac honap"
    " | mos mths months monate monaten mois meses mesi maanden miesiace miesiecy miesiacach",
    Unit("time", 365 / 7, "weeks"): "w wk week woche semaine semana settimana tydzien het"
    " | wks weeks wochen semaines semanas settimane weken tygodnie tygodni",
    Unit("time", 365, "days"): "d day tag jour dia giorno dag dzien nap"
    " | days tage tagen jours dias giorni dagen dni dniach",
}
_TIME_WORDS = {word: unit for unit, words in _TIMES.items() for word in words.split()}
_PLURALS = "|".join(word for words in _TIMES.values() for word in words.split("|")[1].split())
_SINGULARS = "|".join(word for word in _TIME_WORDS if len(word) > 2)
# "Age at month end" states no unit, so a singular counts only alone or in brackets.
_TIME = re.compile(rf"\b(?:{_PLURALS})\b|(?:^|(?<=[(\[]))(?:{_SINGULARS})(?=:?$|[)\]])")
_TRADING_DAYS = re.compile(r"\b(?:business|working|trading) days\b")
_SIZES = {
    Unit("size", 1e-3, "thousands"): r"\b(?:thousands|tsd|milliers|miles de|migliaia|tys)\b"
    r"|(?<![\d,.])(?<!\d )'?000'?s?\b|\bin 1[ ,.]?000s?\b|[£$€]k\b|\bk[£$€]",
    Unit("size", 1e-6, "millions"): r"\b(?:millions|mio|mln)\b|[£$€]m\b",
}
_PATTERNS = [
    *((re.compile(pattern), rate_per(per)) for per, pattern in _RATES.items()),
    *((re.compile(pattern), unit) for unit, pattern in _SIZES.items()),
    (_TRADING_DAYS, Unit("time", 252, "business days")),
]
# In "at 2.3 per cent interest" or "the last 12 months", the unit is that number's. A year is none.
_QUANTITY = re.compile(r"(?:(?<![\d.,])\d{1,3}|\d[.,]\d+) ?-?$")


def _power(text: str) -> float:
    if exponent := re.search(r"[\^*e+−-]\s*(\d)$", text):
        return 10.0 ** int(exponent[1])
    return float(re.sub(r"\D", "", text.replace("k", "000")))


@lru_cache(4096)
def _split(text: str) -> tuple[tuple[Unit, ...], str]:
    """The units that a text states, and the rest of it."""
    units: list[Unit] = []
    text = re.sub(r"(?<=10)(?=[⁻²³⁴⁵⁶])", "^", text[:500])
    rest = unaccented(re.sub(r"_|(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)).strip()

    def taken(match: re.Match[str], unit: Unit) -> str:
        if match.re is not _NUMBERED and _QUANTITY.search(match.string[: match.start()]):
            return match[0]
        units.append(unit)
        return " "

    rest = _NUMBERED.sub(lambda m: taken(m, rate_per(_power(m[1] or m[2]))), rest)
    for pattern, unit in _PATTERNS:
        rest = pattern.sub(lambda m, unit=unit: taken(m, unit), rest)  # type: ignore[misc]
    rest = _TIME.sub(lambda m: taken(m, _TIME_WORDS[m[0]]), rest)
    return tuple(units), re.sub(r"\b(?:in|en|w|as|lives)\W*$", "", rest) if units else rest


def stated(texts: Iterable[str], kind: Kind | None = None) -> list[Unit]:
    """The different units that these texts state, of one kind or of any."""
    units = (unit for text in texts for unit in _split(text)[0])
    return [unit for unit in dict.fromkeys(units) if kind in (None, unit.kind)]


def without_unit(heading: str) -> str:
    """`rate` of `Rate (in basis points)`. A heading that states no unit is left as it is."""
    units, rest = _split(heading)
    return rest if units else heading


def time_unit(word: str) -> Unit | None:
    """Of the M in 6M, or the Jahre in 2 Jahre."""
    return _TIME_WORDS.get(unaccented(word))
