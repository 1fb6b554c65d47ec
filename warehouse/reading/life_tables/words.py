"""What a life table's headings and ages say, in English, German, French, Spanish, Italian, Dutch,
Polish and Hungarian. Words are written here without their accents."""

import re
from dataclasses import dataclass
from functools import lru_cache

from jointlife.engine.core.names import key
from jointlife.warehouse.reading import units
from jointlife.warehouse.reading.formats.text import unaccented, words
from jointlife.warehouse.reading.formats.workbook.cells import NUMERIC, UNCALCULATED
from jointlife.warehouse.reading.values.labels import SEX

MEASURES = ("qx", "lx", "mx")  # in order of preference
BOTH, OTHER = "both", "other"  # for the sexes together, and a column that holds no rates


def _any_of(text: str) -> re.Pattern[str]:
    return re.compile("|".join(text.split()))


# These are matched with the spaces taken out, as headings are often hyphenated at line ends.
_NAMES = {
    "qx": _any_of(
        "probabilit(y|ies)of(dying|death) deathprobabilit sterbewahrscheinlichkeit "
        "quotients?demortalite probabilites?dedeces riesgodemuerte "
        "probabilidad(es)?de(muerte|morir|fallecimiento) probabilitadimorte sterftekans "
        "sterftequotient prawdopodobienstwozgonu halalozasivaloszinuseg"
    ),
    OTHER: _any_of(
        "expect deaths dying population exposure lived probabilit improvement erwartung gestorben "
        "durchleb wahrscheinlich esperan speranza deces defuncion verwachting overleden trwanie "
        "zmarl ludnosc elettartam meghalt vierestante"
    ),
    "lx": _any_of(
        "survivors surviving numberoflives uberlebende survivante?s survie supervivientes "
        "sopravviventi levenden dozywajacych tovabbelok"
    ),
}
_FIRST_WORDS = {
    "age": "age anb alb alter altersjahr edad eta leeftijd wiek kor eletkor korev",
    "sex": "sex gender geschlecht sexe sexo sesso geslacht plec nem",
}
_YEAR = {"year", "jahr", "annee", "ano", "anno", "jaar", "rok", "ev", "periodo", "perioden"}
_TOGETHER = re.compile(
    r"\b(unisex|both|total|totale|totaal|persons|insgesamt|ensemble|ambos"
    r"|ogolem|razem|egyutt|zusammen|deux sexes)\b"
)
_SYMBOL = re.compile(r"(?<![A-Za-z])([qQlmM])(?:bar)?_?[(\[]?([xyXY])[)\]]?(?![A-Za-z])")
_OTHER_SYMBOL = re.compile(r"(?<![A-Za-z])[dpeLT]_?\(?[xy]\)?(?![A-Za-z])")
_YEAR_HEADING = re.compile(r"(?i)(?:([qlm])([xy])?)?[ _.]?((?:1[6-9]|2[0-2])\d\d)(?:\.0)?\+?")
YEARS = re.compile(r"\b((?:1[6-9]|2[01])\d\d)(?:\s*(?:-|\u2013|to)\s*((?:1[6-9]|2[01])\d\d))?\b")
_STATISTIC = re.compile(
    r"\b(lower|upper|confidence|ci|lcl|ucl|se|error|var|variance|sd|central|force|mu|crude|raw)\b"
)

_MARK = re.compile(r"\s*(?:[*†¹²³⁴⁵]+\)?|\([a-z1-9]\)|\[[a-z1-9]\])$")
_UNIT = r"(?: ?(?:years?|yrs?|jahre?|ans?|anos?|anni|anno|jaar|lata?|rok|ev|eves))?"
_UPWARDS = (
    r"(?:and|or|und|oder|et|ou|y|o|e|en|of|i|es)? ?"
    r"(?:over|more|older|above|mehr|alter|plus|mas|oltre|piu|ouder|wiecej|idosebb|tobb|felett)"
)
_NUMBER = re.compile(
    rf"{NUMERIC}?[-+\u2212]?[.,]?\d[\d\s.,']*(?:[eE][-+]?\d+)?\s*%?|{UNCALCULATED}\w+"
)


@dataclass(frozen=True)
class Heading:
    name: str | None = None  # age, sex, year, a measure, or OTHER
    sex: str | None = None
    year: str | None = None
    per: float | None = None
    is_plain: bool = False  # whether it says no more than the above


def sex_in(texts: list[str]) -> str | None:
    """The one sex that these texts name."""
    sexes = _sexes(" ".join(texts))
    return sexes.pop() if len(sexes) == 1 else None


def _sexes(text: str) -> set[str]:
    sexes = (SEX.lookup(word) for word in words(text).split() if len(word) > 2)
    return {sex for sex in sexes if sex}


def without_sex(text: str) -> str:
    """What is left of a heading to tell one table from another."""
    plain = words(_SYMBOL.sub(lambda match: match[0].replace(match[2], "x"), text))
    return " ".join(word for word in plain.split() if not SEX.lookup(word) and word != "h")


def period_in(label: str) -> str | None:
    match = YEARS.search(label)
    return match and "-".join(year for year in match.groups() if year)


def is_statistic(heading: str) -> bool:
    """Whether it heads a figure that goes with a rate, such as its confidence limit."""
    return bool(_STATISTIC.search(words(heading)))


def is_symbol(heading: str) -> bool:
    """Whether it is notation alone, as q_x^a and A(x) are, with no word or number."""
    return not re.search(r"\w{3}|\d", words(_SYMBOL.sub(" ", heading)))


def _name(text: str) -> str | None:
    plain = words(text)
    if re.fullmatch(r"[xy] ?\+ ?\d+", text):
        return "age"
    # "Sexe masculin" heads the men's rates, and "Sex (1 men, 2 women)" a column of sexes.
    if len(_sexes(text)) == 1 and not re.search(r"\d", text):
        plain = " ".join(word for word in plain.split() if word not in _FIRST_WORDS["sex"].split())
    for name, known in _FIRST_WORDS.items():
        if set(plain.split()[: 2 if name == "age" else 1]) & set(known.split()):
            return name
    if plain in _YEAR:
        return "year"
    if match := _SYMBOL.search(text):
        return f"{match[1].lower()}x"
    if _OTHER_SYMBOL.search(text):
        return OTHER
    return next((n for n, known in _NAMES.items() if known.search(plain.replace(" ", ""))), None)


def heading_of(cell: str, lookup: dict[str, str]) -> Heading:
    """`qx`, `Males`, `qx_male` and `qy` each say what a column holds, whose it is, or both."""
    text = _MARK.sub("", cell.removeprefix(NUMERIC).strip())
    if not text or len(text) > 200:
        return Heading()
    per = next((unit.per for unit in units.stated([text], "rate")), None)
    bare = re.sub(r"(?i)\(?\bper\b.*", "", units.without_unit(text) if per else text)
    if name := lookup.get(key(cell)) or lookup.get(key(bare)):
        if name in ("qy", "ly", "my"):
            return Heading(f"{name[0]}x", "F", per=per, is_plain=True)
        return Heading(name, per=per, is_plain=True)
    if match := _YEAR_HEADING.fullmatch(text):
        sex = "F" if match[2] in ("y", "Y") else None
        return Heading(match[1] and f"{match[1].lower()}x", sex, match[3], is_plain=True)
    for measure in (*MEASURES, ""):
        if measure in key(bare) and (sex := SEX.lookup(key(bare).replace(measure, "", 1))):
            return Heading(measure or None, sex, per=per, is_plain=True)
    sexes, symbol = _sexes(text), _SYMBOL.search(text)
    sexes |= {"F"} if symbol and symbol[2].lower() == "y" else set()
    sex = (
        sexes.pop() if len(sexes) == 1 else BOTH if sexes or _TOGETHER.search(words(text)) else None
    )
    return Heading(_name(text), sex, per=per)


def without_mark(cell: str) -> str:
    """Without the mark of a footnote."""
    return _MARK.sub("", cell) or cell


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(without_mark(cell)))


def roughly(cell: str) -> float | None:
    """Its number, to judge a layout by; a comma is taken for a decimal mark."""
    try:
        return float(cell.removeprefix(NUMERIC).replace(",", "."))
    except ValueError:
        return None


@lru_cache(4096)
def age_in(cell: str) -> str | None:
    """As `60`, `60-61` or `100+`, or None if the text is no age."""
    text = without_mark(cell.removeprefix(NUMERIC).strip())
    if match := re.fullmatch(r"(?:<=|≤)?\s*(\d{1,3})(?:[.,]0+)?", text):
        return match[1]
    if match := re.fullmatch(r"(?:>=|≥)\s*(\d{1,3})|(\d{1,3})\s*[+-]\D{0,8}", text):
        return f"{match[1] or match[2]}+"
    if re.fullmatch(r"(?i)(?:<|under|less than|unter|moins d.|menos de)\s*1\D{0,8}", text):
        return "0"
    if len(text) > 30 or re.search(r"[,;|\t]|\d\.\d|^\D", text):
        return None
    plain = words(text)
    if match := re.fullmatch(rf"(\d{{1,3}}){_UNIT}( ?{_UPWARDS}{_UNIT})?", plain):
        return match[1] + "+" * bool(match[2])
    match = re.fullmatch(rf"(\d{{1,3}}) (?:(?:to|bis|a|tot) )?(\d{{1,3}}){_UNIT}", plain)
    return match and f"{match[1]}-{match[2]}"


def is_open_age(text: str) -> bool:
    """Whether it may be meant as the oldest ages, in words that `age_in` does not know."""
    is_open = re.search(
        r"\+|\b(over|above|older|more|ab|uber|mehr|plus|mas|oltre)\b", unaccented(text)
    )
    return bool(is_open and re.search(r"\d", text)) and _name(text) != OTHER


def single_years(ages: list[str]) -> list[str]:
    """`60-61` is one year of age where another interval begins at 61."""
    ends = {age: age.split("-") for age in ages if re.fullmatch(r"\d+-\d+", age)}
    years = {age: pair for age, pair in ends.items() if int(pair[1]) == int(pair[0]) + 1}
    if not {pair[0] for pair in years.values()} & {pair[1] for pair in years.values()}:
        return ages
    return [years[age][0] if age in years else age for age in ages]
