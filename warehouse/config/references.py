"""Settings that name one another: each name must lead somewhere."""

from collections.abc import Collection, Iterator

from jointlife.engine.contracts.terms import LINKED, PensionTerms, is_name
from jointlife.engine.core.names import key
from jointlife.engine.settings.models import SurvivorTableModel
from jointlife.warehouse.config.doubts import Found
from jointlife.warehouse.config.settings import Settings


def _among(path: list[str], name: object, table: str, known: Collection[str]) -> Found:
    if isinstance(name, str) and name not in known:
        others = f", or use one of {', '.join(known)}" * bool(known)
        yield path, f"there is no [{table}.{name}]; declare it{others}"


def _distinct_names(table: str, names: Collection[str]) -> Found:
    for name in names:
        if not key(name) or sum(key(other) == key(name) for other in names) > 1:
            yield [table, name], "it needs a name of its own, in letters or digits"


def _of_inflation(settings: Settings) -> Found:
    yield from _distinct_names("increases", settings.increases)
    for name, rule in settings.increases.items():
        if not is_name(name):
            yield ["increases", name], "begin its name with a letter, or it could be read as a rate"
        yield from _among(["increases", name, "index"], rule.index, "inflation", settings.inflation)
    deflator = settings.results.deflator
    yield from _among(["results", "deflator"], deflator, "inflation", settings.inflation)


def _owners_of_terms(settings: Settings) -> Iterator[tuple[list[str], dict[str, object]]]:
    yield from ((["products", name], each.terms) for name, each in settings.products.items())
    yield from ((["tranches", name], each.terms) for name, each in settings.tranches.items())


def _of_terms(settings: Settings) -> Found:
    taken = settings.named_columns & PensionTerms.model_fields.keys() - {"spouse_share"}
    for path, terms in _owners_of_terms(settings):
        for term in LINKED:
            yield from _among([*path, term], terms.get(term), "increases", settings.increases)
        for term in taken & terms.keys():
            yield [*path, term], f"a product names a column {term}; give that column another name"


def _of_tranches(settings: Settings) -> Found:
    yield from _distinct_names("tranches", settings.tranches)
    source = settings.inputs.portfolio
    users = {key(h): f"columns.{name}" for name, h in (source.columns if source else {}).items()}
    for name, tranche in settings.tranches.items():
        path = ["tranches", name]
        if "/" in name:
            yield path, "a / parts the member's id from the tranche's name; leave it out"
        yield from _among([*path, "product"], tranche.product, "products", settings.all_products)
        for term in tranche.columns.keys() & tranche.terms.keys():
            yield [*path, term], "`columns` gives it too; remove one of them"
        if other := users.get(key(tranche.amount)):
            problem = f"'{tranche.amount}' is also {other}, and would count twice; remove one"
            yield [*path, "amount"], problem
        users[key(tranche.amount)] = f"tranches.{name}.amount"
    periods = {tranche.amount_period for tranche in settings.tranches.values()}
    if source and len(periods) > 1 and key("spouse_amount") in map(key, source.columns):
        yield (
            ["inputs", "portfolio", "columns", "spouse_amount"],
            "the tranches differ in amount_period, so it cannot be shared among them; "
            "give each tranche its spouse_amount in `columns`, or a spouse_share",
        )


def _of_mortality(settings: Settings) -> Found:
    segments = settings.mortality
    owners = [(["basis"], settings.basis), *((["mortality", n], s) for n, s in segments.items())]
    for path, owner in owners:
        for name in ("before_retirement", "younger_ages"):
            yield from _among([*path, name], getattr(owner, name), "mortality", segments)
    for name, model in settings.models.items():
        if isinstance(model, SurvivorTableModel):
            yield from _among(["models", name, "widowed"], model.widowed, "mortality", segments)


def broken(settings: Settings) -> Found:
    for find in (_of_inflation, _of_terms, _of_tranches, _of_mortality):
        yield from find(settings)
