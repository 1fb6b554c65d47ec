"""Columns that hold one of a few values, and the spellings of each."""

import re
from dataclasses import dataclass, field
from functools import cached_property

from jointlife.engine.core.names import key
from jointlife.warehouse.reading.formats.text import words


@dataclass(frozen=True)
class Labels:
    """One of a few values, however it is spelt."""

    values: tuple[str, ...]
    synonyms: dict[str, str] = field(default_factory=dict)

    @cached_property
    def _by_spelling(self) -> dict[str, str]:
        return {key(value): value for value in self.values} | self.synonyms

    def lookup(self, text: str) -> str | None:
        return text if text in self.values else self._by_spelling.get(key(text))


_MEN = """male males man men mann männer maenner männlich maennlich homme hommes masculin hombre
    hombres varones masculino maschi maschio uomini mannen mężczyźni mężczyzna férfi férfiak"""
_WOMEN = """female females woman women w k frau frauen weiblich femme femmes féminin mujer mujeres
    femenino femmine femmina donne vrouw vrouwen kobiety kobieta nő nők"""


def _spellings(text: str) -> list[str]:
    """Also without accents, and as code page 1250 reads when it is taken for 1252."""
    misread = text.encode("cp1250").decode("cp1252", "replace")
    spellings = ((key(word), key(words(word))) for word in f"{text} {misread}".split())
    return [spelling for pair in spellings for spelling in pair if spelling != "no"]


SEX = Labels(
    ("M", "F"), dict.fromkeys(_spellings(_MEN), "M") | dict.fromkeys(_spellings(_WOMEN), "F")
)
# Statistical offices code sex as ISO 5218 does; a company's own 1 could mean either.
OFFICIAL_SEX = Labels(SEX.values, SEX.synonyms | {"1": "M", "2": "F"})
_TOTAL = re.compile(
    r"(grand )?totals?|totale|totaal|all( .*)?|both( sexes| genders)?|persons|unisex|combined"
    r"|insgesamt|zusammen|gesamt|beide( geschlechter)?|ensemble( des .*)?|(les )?deux sexes"
    r"|ambos( sexos)?|razem|ogolem|osszesen|egyutt|btsx|t"
    r"|(totaal )?mannen en vrouwen|maschi e femmine|m(ales?|en) and (females?|women)"
)


def is_total(label: str) -> bool:
    """Whether it marks rows that sum others, or that are for both sexes together."""
    return bool(_TOTAL.fullmatch(words(label)))


YES_NO = Labels(
    ("0", "1"),
    dict.fromkeys(("false", "no", "n", "f", "alive", "00", "000"), "0")
    | dict.fromkeys(("true", "yes", "y", "t", "dead", "10", "100"), "1"),
)
