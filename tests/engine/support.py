"""Valuing several policies under several models in one call, as validation takes most of a call."""

from jointlife.engine.results import by_policy

import jointlife
from jointlife.api import valuing
from tests.support import MODELS, TABLE, policies


def values_by_model(book, models=MODELS, table=TABLE, interest=0.03, **options):
    """For each model, a frame that is sure to have every policy, in their order."""
    values = jointlife.value(book, table, interest, models, **options)
    by_model = {name: values.filter(model=name) for name in models}
    for frame in by_model.values():
        assert frame["policy_id"].to_list() == book["policy_id"].to_list()
    return {name: frame.drop("policy_id", "model") for name, frame in by_model.items()}


def rows_by_model(*rows, models=MODELS, options=None, **common):
    """For each model, a dictionary of values for each of these policies."""
    by_model = values_by_model(policies(*rows, **common), models, **options or {})
    return [frame.to_dicts() for frame in by_model.values()]


def basis_and_book(book, table, interest, models, **options):
    """What the API gives the engine, for the results that only a whole run would otherwise show."""
    reader, basis = valuing._basis(table, interest, models, options)
    return basis, valuing._in_force(reader, basis, book)


def member_deviations(basis, book):
    """By model, in their order: the standard deviation of each member's loss, at its first row."""
    rows = by_policy.variances(basis, book).sort("model_no", "policy_no")
    return rows["member_variance"].sqrt().to_numpy().reshape(-1, book.height)
