"""Seeded synthetic files shaped like an administrator's extracts, at 31 December 2026."""

from datetime import date

import numpy as np
import polars as pl

from jointlife.engine.core.arrays import Bools, Floats

_TODAY = (date(2026, 12, 31) - date(1970, 1, 1)).days


def _day(years_ago: Floats, known: Bools | bool = True) -> pl.Series:
    days = np.where(known, np.round(_TODAY - 365.25 * years_ago), np.nan)
    return pl.Series(days, nan_to_null=True).cast(pl.Int32).cast(pl.Date)


def _text(values: object, known: Bools | bool = True) -> pl.Series:
    return pl.Series(np.where(known, np.asarray(values), "")).replace("", None)


def _ids(prefix: str, size: int) -> pl.Series:
    return prefix + pl.int_range(1, size + 1, eager=True).cast(pl.String).str.zfill(5)


def _couples(rng: np.random.Generator, age: Floats, men: float) -> tuple[Bools, Floats]:
    """Whether each first life is a man, and the partner's age."""
    is_man = rng.random(len(age)) < men
    return is_man, age - np.where(is_man, 1, -1) * rng.normal(2.5, 3, len(age))


def members(seed: int, size: int = 700) -> pl.DataFrame:
    """One row for each member, with a column for each period of service."""
    rng = np.random.default_rng(seed)
    status = rng.choice(["Pensioner", "Deferred", "Dependant"], size, p=[0.55, 0.33, 0.12])
    deferred, dependant = status == "Deferred", status == "Dependant"
    age = np.where(deferred, rng.uniform(42, 64.5, size), rng.triangular(60, 68, 96, size))
    is_man, spouse_age = _couples(rng, age, 0.65)
    is_man &= ~dependant | (rng.random(size) < 0.3)
    marital = rng.choice(["Married", "Single", "Unknown"], size, p=[0.65, 0.2, 0.15])
    is_known = status == "Pensioner"
    has_spouse = is_known & (marital == "Married") & (rng.random(size) < 0.9)
    joined = np.minimum(2027 - age + rng.uniform(20, 42, size), 2016)
    left = np.minimum(joined + rng.uniform(4, 30, size), np.minimum(2027 - age + 65, 2020))
    a_year = rng.lognormal(6.1, 0.5, size) * np.where(dependant, 0.5, 1)

    def earned(begins: float, ends: float, share: float = 1) -> pl.Series:
        years = np.minimum(left, ends) - np.maximum(joined, begins)
        return pl.Series(
            np.where(years > 0, share * a_year * years, np.nan).round(2), nan_to_null=True
        )

    columns = {
        "Member no": _ids("SYN", size),
        "Section": rng.choice(["Staff", "Works"], size),
        "Status": status,
        "Sex": np.where(is_man, "M", "F"),
        "Date of birth": _day(age),
        "Marital status": _text(marital, is_known),
        "Spouse sex": _text(np.where(is_man, "F", "M"), has_spouse),
        "Spouse date of birth": _day(spouse_age, has_spouse),
        "Pre 97 pension": earned(0, 1997.25),
        "Post 88 GMP weekly": earned(1988.25, 1997.25, 0.25 / 52),
        "Post 97 pension": earned(1997.25, 2005.25),
        "Post 05 pension": earned(2005.25, 2020),
    }
    return pl.DataFrame(columns).with_columns(pl.col(pl.Date).dt.strftime("%d/%m/%Y"))


def history(life_table: pl.DataFrame, seed: int, size: int = 6000) -> pl.DataFrame:
    """Couples followed month by month for twelve years, under the model that about.toml states."""
    rng, years = np.random.default_rng(seed), 12
    at_start = rng.triangular(60, 66, 86, size)
    is_man, spouse_age = _couples(rng, at_start, 0.65)
    ages, women = np.array([at_start, spouse_age]), np.array([~is_man, is_man]).astype(int)
    qx = np.array([life_table.filter(sex=sex)["qx"] for sex in "MF"])
    died = np.full((2, size), np.inf)
    for month in np.arange(12 * years) / 12:
        age = (ages + month).astype(int).clip(max=qx.shape[1] - 2)
        improved = np.floor(2015 - ages) + age - 2012
        force = -0.9 * np.log1p(-0.85 * qx[women, age] * 0.9875**improved)
        # Every life's own force, and then a survivor's extra from the day of bereavement.
        for bereaved in (False, True):
            begins = died[::-1].clip(month, month + 1 / 12) if bereaved else month
            length = month + 1 / 12 - begins
            since = (begins + length / 2 - died[::-1]).clip(0)
            hazard = force * length * (0.4 + 5 * np.exp(-3 * since) if bereaved else 1)
            dies = np.isinf(died) & (rng.random((2, size)) < -np.expm1(-hazard))
            died = np.where(dies, begins + length * rng.random((2, size)), died)
    columns = {
        "member_id": _ids("SYNH", size),
        "Section": pl.Series(rng.choice(["Staff", "Works"], size)),
    }
    for number, life in enumerate("xy"):
        columns[f"sex_{life}"] = pl.Series(["M", "F"]).gather(women[number])
        columns[f"birth_{life}"] = _day(years + ages[number])
        columns[f"death_{life}"] = _day(years - died[number], np.isfinite(died[number]))
    return pl.DataFrame(columns).with_columns(amount=rng.lognormal(8.9, 0.7, size).round(2))


def curve() -> pl.DataFrame:
    terms = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 50])
    return pl.DataFrame({"term": terms, "rate": (0.04 - 0.012 * np.exp(-terms / 8)).round(4)})


def inflation() -> pl.DataFrame:
    terms = np.array([1, 2, 3, 5, 7, 10, 15, 20, 30, 50])
    return pl.DataFrame({"term": terms, "rate": (0.03 + 0.006 * np.exp(-terms / 6)).round(4)})


def protection(seed: int, size: int = 2000) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    plan = rng.choice(["LTA", "DTA", "WOL", "JLSD"], size, p=[0.4, 0.35, 0.1, 0.15])
    for_life, term = np.isin(plan, ["WOL", "JLSD"]), rng.choice([10, 15, 20, 25, 30], size)
    since = rng.uniform(0.02, 0.95, size) * np.where(for_life, 20, term)
    age = np.where(for_life, rng.uniform(45, 68, size), rng.uniform(28, 50, size)) + since
    is_man, partner_age = _couples(rng, age, 0.6)
    is_joint = (plan == "JLSD") | (rng.random(size) < 0.5)
    has_died = (plan == "JLSD") & (rng.random(size) < 0.015 * since)
    return pl.DataFrame(
        {
            "Policy number": _ids("SYN", size),
            "Plan": plan,
            "Channel": rng.choice(["Adviser", "Bank", "Direct"], size),
            "Commencement date": _day(since),
            "Term": _text(term.astype(str), ~for_life),
            "Premium term": np.where(for_life, 20, term),
            "Sum assured": 5000 * np.ceil(rng.lognormal(3, 0.6, size)).astype(int),
            "Life 1 sex": np.where(is_man, "Male", "Female"),
            "Life 1 DOB": _day(age),
            "Life 1 date of death": _day(since * rng.uniform(0.05, 0.95, size), has_died),
            "Life 2 sex": _text(np.where(is_man, "Female", "Male"), is_joint),
            "Life 2 DOB": _day(partner_age, is_joint),
        }
    )
