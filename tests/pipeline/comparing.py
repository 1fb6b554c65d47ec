"""Comparing a run's stored tables with the paths' plain valuation, and with the API in memory."""

import json

import polars as pl
import polars.selectors as cs
from polars.testing import assert_frame_equal

import jointlife
from tests import paths

EXACT_AGES = f"""
interest = {paths.INTEREST}
age = "exact"
age_gap = 1
valuation_date = {paths.TODAY}
"""
# The same basis, as the API's keywords.
AT_EXACT_AGES = {"age": "exact", "age_gap": 1, "valuation_date": paths.TODAY}
PATHS_MODELS = f"""
[models.independent]
kind = "independent"
[models.frank]
kind = "copula"
family = "frank"
theta = {paths.THETA}
[models.markov]
kind = "markov"
""" + "".join(f"{name} = {value}\n" for name, value in vars(paths.MODELS["markov"]).items())
PATHS_MODELS += """
[models.fading]
kind = "bereavement"
married = { M = 0.9, F = 0.8 }
lasting = { M = 0.4, F = 0.7 }
initial = { M = 6, F = 4 }
decay = 3
common_shock = 0.01
"""


def _inline(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_inline(item)}' for key, item in value.items()) + "}"
    return f"[{', '.join(map(_inline, value))}]" if isinstance(value, list) else json.dumps(value)


def products_toml(products):
    return "[products]\n" + "".join(f"{name} = {_inline(p)}\n" for name, p in products.items())


def compare_reserves_with_paths(project, cases, most):
    """A sample of the early years in `reserves`. Returns the reserves that were compared."""
    opening = dict(project.sql("SELECT policy_id, opening_state FROM policies").rows())
    rows = project.sql(
        "FROM reserves WHERE duration <= 5 AND policy_id LIKE 'P%' "
        f"ORDER BY hash(policy_id, model, duration, state) LIMIT {most}"
    )
    expected_reserves = []
    for row in rows.iter_rows(named=True):
        policy, now = cases[int(row["policy_id"][1:])].policy, 12 * row["duration"]
        began = opening[row["policy_id"]] or "both"  # blank in a book where nothing depends on it
        began = paths.STATES.index(began) * (row["state"] in paths.LEADS_TO[began])
        known = began if policy.guarantee and now > policy.start else None
        if expected := policy.values(row["model"], now, row["state"], opening=known):
            # `reserves` takes a survivor's partner to have died at any time, lapses or none.
            for name in ("reserve", "gross_reserve"):
                assert row[name] == paths.close_to(expected[name], row["model"]), row
            expected_reserves.append(expected["reserve"])
    return expected_reserves


def assert_same_rows(stored, expected, *keys):
    """In the expected columns, of which the reserves or the benefits must not be all zero."""
    columns = expected.columns
    stored, expected = (
        frame.select(columns)
        .with_columns((cs.enum() | cs.categorical()).cast(pl.String))
        .sort(keys)
        for frame in (stored, expected)
    )
    assert expected["reserve" if "reserve" in columns else "benefits"].abs().max() > 0.1
    assert_frame_equal(stored, expected, check_dtypes=False, rel_tol=1e-9, abs_tol=1e-8)


def _with_payments(flows):
    """Whether a last year of next to nothing has a row depends on the batches."""
    return flows.filter(pl.any_horizontal(cs.float().abs() > 1e-12))


def assert_sums_are_the_apis(project, group, *arguments, **options):
    """The run's values and their sums, against the API's from one batch in this process."""
    values = jointlife.value(*arguments, **options)
    by_policy = project.sql("FROM premiums JOIN valuation USING (policy_id, model, product)")
    assert_same_rows(by_policy, values, "policy_id", "model")
    products = arguments[0].select("policy_id", "product")
    totals = (
        values.join(products, on="policy_id")
        .group_by("model", "product")
        .agg(pl.when(cs.float().count() > 0).then(cs.float().sum()), policies=pl.len())
    )
    assert_same_rows(project.sql("FROM totals"), totals, "model", "product")

    by_product = jointlife.cashflows(*arguments, group_by=["product"], **options)
    by_product = by_product.rename({"period": "year"})
    stored = project.sql("FROM cashflows")
    assert_same_rows(*map(_with_payments, (stored, by_product)), "model", "product", "year")

    # The API takes a model's parameters as given, so it has no intervals.
    liability = jointlife.liability(*arguments, group_by=[group], **options)
    liability = liability.drop(cs.ends_with("_low", "_high"))
    assert_same_rows(project.sql("FROM liability"), liability, "model", group)
    by_group = jointlife.cashflows(*arguments, group_by=[group], **options)
    stored = project.sql("FROM liability_cashflows")
    assert_same_rows(*map(_with_payments, (stored, by_group)), "model", group, "period")
