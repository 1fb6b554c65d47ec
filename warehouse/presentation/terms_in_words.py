"""Inflation, increases and the terms of pensions as sentences."""

from collections.abc import Mapping
from typing import Any

from jointlife.engine.contracts.terms import LINKED
from jointlife.engine.settings.assumptions import Assumptions
from jointlife.engine.settings.basis import AgeGaps, Basis, Married
from jointlife.engine.settings.inflation import Increase, Inflation
from jointlife.engine.settings.source import Source

_MOST_LINES = 12
_TERMS = {
    "amount_period": "stated for a {}",
    "indexation": "increased by {}",
    "next_increase": "rising each {0.day} {0:%B}",
    "revaluation": "revalued by {}",
    "retirement_age": "from age {:g}",
    "start_date": "from {}",
    "end_age": "until age {:g}",
    "end_date": "until {}",
    "guarantee": "guaranteed for {:g} years",
    "commutation": "{:.4g}% commuted",
    "commutation_factor": "at a factor of {:g}",
    "spouse_share": "{:.4g}% to the spouse",
    "spouse_from": "the spouse's pension from the member's {}",
}


def per_cent(rate: float, sign: str = "") -> str:
    return f"{100 * rate:{sign}.4g}%"


def of_terms(terms: Mapping[str, Any]) -> str:
    """Of a product, a tranche or a policy's row."""
    given = {name: terms.get(f"{name}_rule") or terms.get(name) for name in _TERMS}
    given |= {n: per_cent(v) for n in LINKED if (v := given[n]) and not isinstance(v, str)}
    given |= {n: 100 * v for n in ("commutation", "spouse_share") if (v := given[n])}
    given["spouse_from"] = {"death": "death", "start": "retirement"}.get(str(given["spouse_from"]))
    return ", ".join(_TERMS[name].format(value) for name, value in given.items() if value)


def of_index(index: Inflation, rates: str) -> str:
    """`rates` describes its rate or its curve."""
    parts = [rates]
    if isinstance(index.margin, dict):
        each = (
            f"{per_cent(margin, '+')} from {year}" for year, margin in sorted(index.margin.items())
        )
        parts.append(f"with a margin of {' and '.join(each)}")
    elif index.margin:
        parts.append(f"with a margin of {per_cent(index.margin, '+')}")
    parts.append(
        f"volatility {per_cent(index.volatility)}" if index.volatility else "no volatility"
    )
    parts += [] if index.past is None else [f"{per_cent(index.past)} a year in the past"]
    return "; ".join(parts)


def of_rule(rule: Increase) -> str:
    parts = [rule.index]
    parts += [] if rule.floor is None else [f"at least {per_cent(rule.floor)}"]
    parts += [] if rule.cap is None else [f"at most {per_cent(rule.cap)}"]
    parts += [f"{per_cent(rate)} announced for {year}" for year, rate in rule.announced.items()]
    return ", ".join(parts)


def of_partners(basis: Basis) -> list[str]:
    def share(given: float | Source) -> str:
        return f"that in {given.path}" if isinstance(given, Source) else per_cent(given)

    if (married := basis.proportion_married) is None:
        return []
    gap = basis.age_gap
    chance = (
        f"{share(married.M)} for men and {share(married.F)} for women"
        if isinstance(married, Married)
        else share(married)
    )
    older = f"{gap} years"
    if isinstance(gap, AgeGaps):
        older = f"{gap.M} years if he is the member, and by {gap.F} if she is"
    return [
        f"Where the extract does not say, the chance of a partner is {chance}. The man is the "
        f"older by {older}."
    ]


def of_benefits(settings: Assumptions) -> list[str]:
    lines = [f"Rule {name}: {of_rule(rule)}." for name, rule in settings.increases.items()]
    lines += [
        f"Product {name}: {of_terms(product.model_dump())}."
        for name, product in settings.products.items()
        if of_terms(product.terms)
    ]
    lines += [
        f"Tranche {name}: "
        + ", ".join(filter(None, [f'"{each.amount}"', of_terms(each.terms)]))
        + "."
        for name, each in settings.tranches.items()
    ]
    more = len(lines) - _MOST_LINES
    if more > 3:
        return [*lines[:_MOST_LINES], f"There are {more:,} more rules, products and tranches."]
    return lines
