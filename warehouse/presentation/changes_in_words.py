"""What differs between two runs' bases, as a sentence for each step of the movement."""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jointlife.engine.assumptions.interest import Interest
from jointlife.engine.basis.basis import (
    MODEL_TABLES,
    MORTALITY_TABLES,
    READING_KEYS,
    ValuationBasis,
)
from jointlife.engine.basis.mortality import MORTALITY_KEYS
from jointlife.warehouse.presentation.terms_in_words import per_cent
from jointlife.warehouse.store.store import Store

_MOST_CHANGES, _USUAL_TERM = 4, 10
_TABLES = {
    "life_table": "the life table",
    "improvement_rates": "the scale of improvement",
    "married_rates": "the table of proportions married",
}


def _moved(what: str, before: float, after: float) -> str:
    texts = [per_cent(before), per_cent(after)]
    if texts[0] == texts[1]:
        return f"{what} stayed at {texts[0]}"
    return f"{what} {'rose' if after > before else 'fell'} from {texts[0]} to {texts[1]}"


def _rates(name: str, before: Interest, after: Interest, term: int) -> Iterator[str]:
    """A curve is told by its rate at the liability's duration."""
    if before == after:
        return
    rates = [
        float(curve.discount(np.array(term * 1.0))) ** (-1 / term) - 1 for curve in (before, after)
    ]
    if before.is_flat and after.is_flat:
        yield _moved(name, *rates)
    else:
        rounded = (round(rate, 4) for rate in rates)
        yield _moved(f"the curve of {name} changed, and its {term}-year rate", *rounded)


def _flat(settings: Any, name: str = "") -> dict[str, Any]:
    """By dotted key. A value that is the same for both sexes is one value."""
    if not isinstance(settings, Mapping):
        return {name: settings}
    if settings.keys() == {"M", "F"} and settings["M"] == settings["F"]:
        return _flat(settings["M"], name)
    each = (_flat(value, f"{name}.{key}" if name else str(key)) for key, value in settings.items())
    return {key: value for part in each for key, value in part.items()}


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "none" if value is None else str(value)


def _settings(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    old, new = _flat(before), _flat(after)
    for key in new | old:
        first, last = old.get(key), new.get(key)
        if any(isinstance(v, list | tuple) for v in (first, last)) and first != last:
            yield f"{key} changed"
        elif _shown(first) != _shown(last):
            yield f"{key} went from {_shown(first)} to {_shown(last)}"


def _of_basis(old: ValuationBasis, new: ValuationBasis, keys: Iterable[str]) -> Iterator[str]:
    return _settings(*(b.settings.basis.model_dump(include=set(keys)) for b in (old, new)))


def _of_named(table: str, before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    """Of tables such as [mortality.NAME] that both runs have."""
    common = [name for name in after if name in before]
    return _settings(*({table: {n: each[n] for n in common}} for each in (before, after)))


def _of_tables(old: ValuationBasis, new: ValuationBasis, names: Iterable[str]) -> Iterator[str]:
    for name in (name for name in names if not old.tables[name].equals(new.tables[name])):
        yield f"{_TABLES.get(name, 'the table of ' + name.replace('_', ' '))} changed"


def _inflation(old: ValuationBasis, new: ValuationBasis, term: int) -> Iterator[str]:
    for name in (name for name in new.indices if name in old.indices):
        yield from _rates(f"{name} inflation", old.indices[name].spot, new.indices[name].spot, term)
    dumps = [
        b.settings.model_dump(
            include={"inflation": {"__all__": {"past", "volatility"}}, "increases": True}
        )
        for b in (old, new)
    ]
    for table in ("inflation", "increases"):
        yield from _of_named(table, *(dump[table] for dump in dumps))


def _parameters(store: Store) -> dict[str, Any]:
    rows = store.rows(
        "SELECT model, parameters FROM models WHERE kind NOT IN ('multistate', 'decrement')"
    )
    return {name: json.loads(parameters) for name, parameters in rows}


def _sentence(changes: Iterable[str]) -> str | None:
    if not (listed := list(dict.fromkeys(changes))):
        return None
    more = len(listed) - _MOST_CHANGES
    text = "; ".join(listed[:_MOST_CHANGES]) + f"; and {more} more" * (more > 0)
    return f"{text}."


def what_changed(
    before: Store, old: ValuationBasis, after: Store, new: ValuationBasis
) -> dict[str, str | None]:
    """By step. Each begins in lower case, as it may begin with a key of the configuration."""
    duration = after.value("SELECT max(duration) FROM liability_effects")
    term = round(duration) if duration and 1 <= duration <= 100 else _USUAL_TERM
    dumps = [b.settings.model_dump(include={"mortality"})["mortality"] for b in (old, new)]
    models, models_now = (basis.settings.all_models for basis in (old, new))

    def of_each(table: str, dump: Any) -> Iterator[str]:
        named = (b.products if table == "products" else b.settings.tranches for b in (old, new))
        return _of_named(table, *({n: dump(v) for n, v in each.items()} for each in named))

    def beyond_terms(product: Any) -> Any:
        return product.model_dump(exclude={*product.terms, "indexation"})

    changes = {
        "assumptions": [
            *_of_basis(old, new, READING_KEYS),
            *_of_tables(old, new, ["married_rates"]),
            *of_each("products", lambda product: product.terms),
            *of_each("tranches", lambda tranche: tranche.terms),
        ],
        "mortality": [
            *_of_tables(old, new, (*MORTALITY_TABLES, *MODEL_TABLES)),
            *_of_basis(old, new, MORTALITY_KEYS),
            *_of_named("mortality", *dumps),
        ],
        "dependence": _of_named("models", _parameters(before), _parameters(after)),
        "interest": _rates("interest", old.interest, new.interest, term),
        "inflation": _inflation(old, new, term),
        "other": [
            *(f"the model {name} was added" for name in models_now if name not in models),
            *(f"the model {name} was removed" for name in models if name not in models_now),
            *_of_basis(old, new, ["fractional_ages"]),
            *of_each("products", beyond_terms),
        ],
    }
    return {step: _sentence(each) for step, each in changes.items()}
