"""Sets each batch of an earlier run's policies beside the same people's rows in a later run."""

from datetime import date

import polars as pl
from jointlife.engine.change.fates import person
from jointlife.engine.change.parts import Batch
from jointlife.warehouse.store.policy_batches import Batches
from jointlife.warehouse.store.store import Store


def _register(store: Store, name: str, values: pl.Series) -> str:
    """Gives a subquery of the values."""
    store.connection.register(name, values.to_frame("value").to_arrow())
    return f"(SELECT value FROM {name})"


class Pairing:
    """Each later row comes once: with the old policy of its id, or with its member's, or alone."""

    def __init__(
        self, old: Store, new: Store, extracts: tuple[date, date], today: date, size: int
    ) -> None:
        self.old, self.new, self.size, self._dates = old, new, size, (extracts, today)
        self.old_policies = Batches(old, size, with_dates=True, by_member=True)
        self._paired = [pl.Series(dtype=pl.Int64)]
        self._set_aside = new.query(
            "SELECT policy_id FROM rejects WHERE input = 'portfolio' AND kind = 'quarantined'"
        ).to_series()

    def _later(self, condition: str) -> pl.DataFrame:
        return self.new.with_enums(
            f"SELECT * EXCLUDE (file, line) FROM policy_rows WHERE {condition}"
        )

    def _opening(self, policies: pl.DataFrame) -> pl.DataFrame:
        numbers = _register(self.old, "numbers", policies["policy_no"])
        return self.old.query(
            f"""SELECT policy_no, model, reserve FROM policy_values JOIN models USING (model_no)
                WHERE policy_no IN {numbers}"""
        )

    def with_later(self, policies: pl.DataFrame) -> Batch:
        ids = _register(self.new, "ids", policies["policy_id"])
        later, has_members = self._later(f"policy_id IN {ids}"), "member_id" in policies
        if "member_id" in later or has_members:
            people = _register(self.new, "people", policies.select(person(policies)).to_series())
            whose = "coalesce(member_id, policy_id)" if "member_id" in later else "policy_id"
            others = self._later(f"{whose} IN {people} AND policy_id NOT IN {ids}")
            # One that the earlier run had goes with its own old row, wherever that is.
            ids = _register(self.old, "ids", others["policy_id"])
            known = self.old.query(
                f"""SELECT policy_id FROM policy_rows
                    WHERE status = 'in_force' AND policy_id IN {ids}"""
            )
            later = pl.concat([later, others.join(known, on="policy_id", how="anti")])
        self._paired.append(later["policy_no"])
        later = later.sort("policy_no")
        return Batch(policies, self._opening(policies), later, self._set_aside, *self._dates)

    def other_policies(self) -> Batches:
        """Those in force that went with none of the old."""
        paired = _register(self.new, "paired", pl.concat(self._paired))
        return Batches(self.new, self.size, f"policy_no NOT IN {paired}", with_dates=True)

    def alone(self, policies: pl.DataFrame) -> Batch:
        nobody, later = policies.clear(), policies.with_columns(status=pl.lit("in_force"))
        return Batch(nobody, self._opening(nobody), later, self._set_aside, *self._dates)
