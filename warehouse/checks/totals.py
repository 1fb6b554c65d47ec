"""Checks that every figure for the whole book covers the same book as `liability`."""

import polars as pl
from jointlife.warehouse.checks.finding import Finding
from jointlife.warehouse.store.store import Store

# Each has `model` and `reserve`, and was added up apart from `liability`.
_RESERVES = {
    "liability_products": "SELECT model, reserve FROM liability_products",
    "liability_cashflows": (
        "SELECT model, pv_benefits - pv_premiums AS reserve FROM liability_cashflows"
    ),
    "liability_scenarios": "SELECT model, reserve FROM liability_scenarios WHERE scenario = 'base'",
    "analysis_of_change": (
        "SELECT model, reserve_after AS reserve FROM analysis_of_change WHERE step = 'other'"
    ),
}
_LIMIT = 1e-7  # of the value of the benefits and the premiums


def totals_agree(store: Store) -> Finding:
    book = store.query(
        """SELECT model, reserve, 1 + coalesce(size, 0) AS size
           FROM (SELECT model, sum(reserve) AS reserve FROM liability GROUP BY model)
           LEFT JOIN (
               SELECT model, sum(abs(pv_benefits) + abs(pv_premiums)) AS size
               FROM liability_cashflows GROUP BY model
           ) USING (model) ORDER BY model"""
    )
    if book.is_empty():
        return Finding.not_run("no policy has a reserve")
    compared = [table for table in _RESERVES if store.count(table)]
    for table in compared:
        totals = dict(
            store.rows(f"SELECT model, sum(reserve) FROM ({_RESERVES[table]}) GROUP BY 1")
        )
        for model, reserve, size in book.iter_rows():
            if not abs((total := totals.get(model, 0.0)) - reserve) <= _LIMIT * size:
                return Finding(
                    False,
                    f"Under {model} the liability is {reserve:,.2f}, but {table} has {total:,.2f}",
                )
    return Finding(True, f"The liability under each model is also that of {', '.join(compared)}")


def risk_covers_the_book(store: Store) -> Finding:
    """A standard deviation of part of the book would pass for that of the whole."""
    risk = store.read("portfolio_risk")
    if risk.is_empty():
        return Finding.not_run("no policy has a standard deviation")
    if not (models := sorted(risk.filter(pl.col("std_dev").is_null())["model"])):
        return Finding(True, "Each standard deviation covers every policy of its model's total")
    product, model = store.rows(
        """SELECT v.product, v.model FROM valuation v
           SEMI JOIN (FROM liability_products WHERE model = ?) l
               ON l.valued_under = v.model AND l.product = v.product
           ANTI JOIN policy_risk r ON r.policy_id = v.policy_id AND r.model = v.model
           ORDER BY ALL LIMIT 1""",
        models[:1],
    )[0]
    return Finding(
        False,
        f"The book has no standard deviation under {', '.join(models)}, as some of its policies "
        f"have none, such as {product} under {model}; `policy_risk` has those of the others",
    )
