"""What the Python API takes for a frame or a file, and what a basis is warned of."""

import polars as pl
import pytest
from jointlife.warehouse.checks.models import table_start
from polars.testing import assert_frame_equal

import jointlife
from jointlife import InputError
from jointlife.api.arguments import reader_and_basis
from tests.support import EXAMPLE, EXPECTED, TABLE, policies

BOOK = policies()


def test_lazy_frames_and_reading_options_give_the_same_values(tmp_path):
    renamed, reading = BOOK.rename({"amount": "Yearly"}), {"columns": {"amount": "Yearly"}}
    renamed.write_csv(tmp_path / "book.csv", separator="|")
    curve = pl.LazyFrame({"term": [1, 30], "rate": [0.03, 0.03]})
    expected = jointlife.value(BOOK, TABLE, 0.03)
    for arguments in (
        (BOOK.lazy(), TABLE.lazy(), curve),
        ({"path": renamed.lazy()} | reading, {"path": TABLE.lazy()}, {"path": curve}),
        ({"path": tmp_path / "book.csv", "delimiter": "|"} | reading, TABLE, 0.03),
    ):
        assert_frame_equal(jointlife.value(*arguments), expected)


def test_fits_take_them_too():
    census = EXPECTED / "files/r6_census_totals.csv"
    ages = {"reference": "census", "ages": (65, 69)}
    in_a_table = jointlife.fit_markov({"path": census, "year": 2020}, TABLE, **ages)
    assert_frame_equal(in_a_table, jointlife.fit_markov(census, TABLE, **ages))
    options = {"families": ["frank"], "diagnostics": False}
    fits = jointlife.fit_copula(pl.scan_csv(EXAMPLE / "couples.csv"), **options)
    assert jointlife.selected_copula(fits.lazy()).family == "frank"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ((BOOK.to_dicts(), TABLE, 0.03), "policies is of the type list"),
        ((BOOK.to_dict(), TABLE, 0.03), "policies is a table with no path"),
        (({"path": BOOK, "colums": {}}, TABLE, 0.03), "did you mean columns"),
        ((BOOK, None, 0.03), "life_table is None"),
        ((BOOK, TABLE, [0.03]), "basis.interest"),
        ((BOOK, TABLE, 0.03, jointlife.Copula()), "models is of the type Copula"),
    ],
)
def test_any_other_type_is_an_input_error(arguments, said):
    with pytest.raises(InputError, match=said):
        jointlife.value(*arguments)


def test_a_table_that_starts_late_concerns_only_a_copula():
    def concern(**model):
        basis = reader_and_basis(TABLE.filter(pl.col("age") >= 50), models={"m": model})[1]
        return table_start(basis).concern

    assert concern(kind="independent") is None
    assert "starts at age 50" in concern(kind="copula", family="frank", theta=3)
