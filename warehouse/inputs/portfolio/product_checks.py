"""Whether each configured product suits the models that would value it."""

import difflib

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import LAPSE, Product
from jointlife.engine.core.errors import ModelError
from jointlife.engine.core.names import key
from jointlife.engine.models.base import Model
from jointlife.engine.policies.derived import TIMES
from jointlife.warehouse.inputs.portfolio.rules.facts import can_lapse
from jointlife.warehouse.inputs.portfolio.schema import STANDARD

# Names that validation and the warehouse give to columns of their own.
_RESERVED = (
    *("status", "file", "line", "lives", "policy_no", "issue_year", "text"),
    *("as_it_stands", "issued_today", "undated", "by_birth", *TIMES.values()),
    *("assumed", "weight", "owner", "tranche", "years_widowed"),
    *("as_at", "years_rolled", "survived", "redated"),
    *("tranche_name", "indexation_rule", "revaluation_rule"),
    *(name for name, column in STANDARD.items() if column.dtype.type != pl.Float64),
)


def check_products(basis: ValuationBasis) -> None:
    """Refuse a configured product that no model can value, naming its place."""
    known = sorted({state for model in basis.models.values() for state in model.states})
    for name, product in basis.settings.products.items():
        place = f"jointlife.toml, products.{name}"
        for state in sorted(product.states - set(known)):
            near = "".join(
                f" (did you mean {s}?)" for s in difflib.get_close_matches(state, known, 1)
            )
            raise ModelError(
                f"{place}: unknown state '{state}'{near}; use one of {', '.join(known)}"
            )
        for column in sorted(product.columns):
            if column in _RESERVED or not key(column):
                raise ModelError(f"{place}: the column '{column}' cannot hold a sum; name another")
        serving = [basis.serving(name, lives) for lives in (1, 2, 3)]
        if not any(serving):
            need = ", and counts the time in a state (kind multistate)" if product.spells else ""
            raise ModelError(
                f"{place}: no model has all of {', '.join(sorted(product.states))}{need}"
            )
        if any(len({model.states[0] for model in models.values()}) > 1 for models in serving):
            raise ModelError(f"{place}: its models begin in different states; choose with `models`")
        for model_name, model in (pair for models in serving for pair in models.items()):
            if problem := _mismatch(product, model):
                raise ModelError(f"{place}, under models.{model_name}: {problem}")


def _mismatch(product: Product, model: Model) -> str | None:
    for move in (*product.on_transition, *product.refund):
        source, target = (model.states.index(state) for state in move.split("->"))
        if not model.leads_to[source, target]:
            return f"{move} cannot happen, so it would never pay; correct it"
    for cause in product.surrender.keys() - {LAPSE}:
        index = model.states.index(cause)
        if model.edges[index].any() or model.edges[1:, index].any():
            return f"surrender needs '{cause}' to be a final state entered from the first alone"
    if (product.surrender or any(product.lapse_rate)) and not can_lapse(model):
        return "lapses and surrenders need a first state that is never re-entered; add a state"
    return None
