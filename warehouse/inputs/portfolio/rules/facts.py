"""What each policy's product and models allow, as columns for the rules to read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import polars as pl
from jointlife.engine.basis.basis import ValuationBasis
from jointlife.engine.contracts.products import LAPSE, Product
from jointlife.engine.core.names import column_or_blank
from jointlife.engine.models.base import COUPLE_STATES, FAMILY_STATES, LIVES, Model, survivors
from jointlife.engine.models.lives import SingleLife
from jointlife.engine.policies.book import needs_term

Models = Sequence[Model]
_PREFIX = "fact: "  # which no column of a file can have


def fact(name: str) -> pl.Expr:
    """A column that `Facts.added_to` adds. Those of a product are null if no model values it."""
    return pl.col(_PREFIX + name)


def can_lapse(model: Model) -> bool:
    return not model.edges[:, 0].any()


def _alive_in(model: Model, state: str) -> str:
    """The lives that must be within the table's ages."""
    if set(model.states) in ({*COUPLE_STATES}, {*FAMILY_STATES}):
        return survivors(state, model.lives)
    can_leave = state in model.states and model.edges[model.states.index(state)].any()
    return LIVES if state == model.states[0] or (model.lives == 1 and can_leave) else ""


def _leads_to(model: Model, earlier: str, later: str) -> bool:
    known = {earlier, later} <= set(model.states)
    return known and bool(model.leads_to[model.states.index(earlier), model.states.index(later)])


def _partners_columns(product: Product) -> set[str]:
    """The columns that only say what y is paid as a survivor."""
    named = [(state, {p.sum, p.share}) for _, state, p in product.payments()]
    return {c for c in product.columns if {s for s, names in named if c in names} == {"only_y"}}


def _start(frame: pl.DataFrame) -> pl.Expr:
    return pl.coalesce(*(name for name in ("start_time", "deferral") if name in frame), 0)


def _unselected(frame: pl.DataFrame) -> pl.Expr:
    """A row held as it stands was never selected."""
    paid_up = column_or_blank(frame.columns, "premium_term").eq_missing(0)
    stands = (paid_up | pl.col("age_x").is_null()) & (pl.col("duration") == 0)
    return stands & column_or_blank(frame.columns, "issued_today").is_null()


@dataclass(frozen=True)
class Facts:
    """Each is worked out once for a product and a number of lives, and then looked up by row."""

    basis: ValuationBasis
    states: pl.Enum

    @cached_property
    def _cases(self) -> list[tuple[Product, Models]]:
        """Each product on no lives to three, with the models that value it."""
        return [
            (product, tuple(self.basis.serving(name, lives).values()))
            for name, product in self.basis.products.items()
            for lives in range(4)
        ]

    @cached_property
    def _alone(self) -> Model:
        return SingleLife(self.basis.mortality)

    @cached_property
    def _closed(self) -> set[Model]:
        return {model for model in (*self.basis.models.values(), self._alone) if model.is_closed()}

    @cached_property
    def _by_case(self) -> pl.DataFrame:
        basis, products = self.basis, self.basis.products.values()
        on_table = {m for (name, _), m in basis.models.items() if basis.uses_life_table(name)}
        tests: dict[str, Callable[[Product, Models], object]] = {
            "states_are_lives": lambda _, ms: ms[0].states in (COUPLE_STATES, FAMILY_STATES),
            "is_for_couples": lambda _, ms: "both" in ms[0].states,
            "uses_life_table": lambda _, ms: on_table.intersection(ms),
            "can_lapse": lambda _, ms: all(map(can_lapse, ms)),
            "yearly_only": lambda _, ms: any(m.yearly_only for m in ms),
            "can_run_for_life": lambda p, ms: all(
                m in self._closed and not needs_term(m, p) for m in ms
            ),
            "can_guarantee": lambda p, ms: ms[0].states[0] in p.annuity and not p.spells,
            "pays_survivor": lambda p, ms: p.annuity.keys() - {ms[0].states[0]},
            "pays_dependant": lambda p, _: any(
                state.startswith("only_y") and part != "premium" for part, state, _ in p.payments()
            ),
            "has_claims": lambda p, _: p.on_transition,
            "has_annuity": lambda p, _: p.annuity,
            "has_refunds": lambda p, _: p.refund,
            "pays_member": lambda p, _: "both" in p.annuity,
            "pays_a_spouse": lambda p, _: "only_y" in p.annuity,
            "pays_only_survivor": lambda p, _: all(
                state.startswith("only_") for part, state, _ in p.payments() if part != "premium"
            ),
            "is_indexed": lambda p, _: p.fixed_indexation,
            "has_premium_frequency": lambda p, _: p.premium_frequency,
            "surrenders_by_cause": lambda p, _: p.surrender.keys() - {LAPSE},
            "has_surrenders": lambda p, _: p.surrender,
            "has_lapses": lambda p, _: max(p.lapse_rate) > 0,
            "uses_amount": lambda p, _: p.uses_amount,
            "is_for_life": lambda p, _: p.cover == "life",
            "yearly_benefits": lambda p, _: p.frequency == 1,
            "yearly_premiums": lambda p, _: (p.premium_frequency or 1) == 1,
            "continuous": lambda p, _: p.timing == "continuous",
            "immediate_claims": lambda p, _: p.claims == "immediate",
        }
        rows = [
            {name: bool(test(product, models)) for name, test in tests.items()}
            | {f"needs {c}": True for c in product.sum_columns | product.term_columns}
            | {f"shares by {c}": True for c in product.share_columns}
            | {f"pays a partner by {c}": True for c in _partners_columns(product)}
            | {"first_state": models[0].states[0], "guarantee": product.guarantee}
            if models
            else {}
            for product, models in self._cases
        ]
        uses = ("needs", "shares by", "pays a partner by")
        named = [f"{use} {c}" for use in uses for p in products for c in p.columns]
        types: dict[str, Any] = dict.fromkeys((*tests, *named), pl.Boolean)
        return pl.DataFrame(rows, types | {"first_state": self.states, "guarantee": pl.Float64})

    @cached_property
    def _by_state(self) -> pl.DataFrame:
        states, rows = list(self.states.categories), []
        for product, models in self._cases:
            timed = set(product.spells).union(*(model.spell_states for model in models))
            for state in states:
                alive = _alive_in(models[0], state) if models else ""
                known = all(state in model.states for model in models)
                rows.append([known, state in timed, *(life in alive for life in LIVES)])
        names = ["state_is_known", "time_in_state_matters", *(f"alive_{life}" for life in LIVES)]
        return pl.DataFrame(rows, dict.fromkeys(names, pl.Boolean), orient="row")

    @property
    def _case(self) -> pl.Expr:
        return pl.col("product").to_physical().cast(pl.UInt32) * 4 + pl.col("lives").cast(pl.UInt32)

    def of_product(self, name: str) -> pl.Expr:
        return pl.lit(self._by_case[name]).gather(self._case)

    def _age_limits(self, models: Models, life: int, sex: int, segment: int) -> list[int | None]:
        """The ages that all these models allow: first, first before retirement, first at issue,
        last, and last of those whose rates simply end. Without rates for the sex, last is -1."""
        models = [model for model in models if model.lives > life]
        is_open = [model not in self._closed for model in models]
        if sex not in self.basis.mortality.of_segment(segment).sexes:
            return [None, None, None, -1 if models else None, -1 if any(is_open) else None]
        ranges = [model.age_range(life, sex, segment) for model in models]
        return [
            max((first for first, _ in ranges), default=None),
            max((model.first_working_age(life, sex, segment) for model in models), default=None),
            max((model.first_issue_age(life, sex, segment) for model in models), default=None),
            min((last for _, last in ranges), default=None),
            min((last for _, last in compress(ranges, is_open)), default=None),
        ]

    def _segment(self, frame: pl.DataFrame, life: str) -> tuple[int, pl.Expr]:
        """How many segments this life can be in, and each row's number among them."""
        if f"mortality_{life}" not in frame.columns:
            return 1, pl.lit(0)
        number = (pl.col(f"mortality_{life}").to_physical().cast(pl.UInt32) + 1).fill_null(0)
        return 1 + len(self.basis.mortality.segments), number

    def _at_retirement(self, frame: pl.DataFrame) -> dict[str, pl.Series]:
        """Where x changes tables: the ages at which the two meet."""
        (segments, segment), rows = self._segment(frame, "x"), list[tuple[Any, ...]]()
        for after in map(self.basis.mortality.of_segment, range(segments)):
            for sex in (0, 1):
                if (before := after.before_retirement) and sex in after.sexes:
                    selects = after.select is not None
                    rows.append((after.age_range(sex)[0], before.age_range(sex)[1], selects))
                else:
                    rows.append((None,) * 3)
        ages = ("first_age_in_retirement", "last_age_before_retirement")
        types = dict.fromkeys(ages, pl.Int16) | {"is_selected_before_retirement": pl.Boolean}
        place = (segment * 2 + (pl.col("sex_x") == "F")).cast(pl.UInt32)
        table = pl.DataFrame(rows, types, orient="row")[frame.select(place).to_series()]
        was_selected = ~frame.select(_unselected(frame)).to_series()
        table = table.hstack(frame.select(age_at_retirement=pl.col("age_x") + _start(frame)))
        return table.with_columns(pl.col("is_selected_before_retirement") & was_selected).to_dict()

    def _ages(self, frame: pl.DataFrame, life: str) -> dict[str, pl.Series]:
        segments, segment = self._segment(frame, life)
        # A life alone is never widowed, so it needs only its own table.
        cases = [
            tuple(self._alone if m.widowed_curve and number % 4 == 1 else m for m in models)
            for number, (_, models) in enumerate(self._cases)
        ]
        limits = {
            models: [
                self._age_limits(models, LIVES.index(life), sex, number)
                for number in range(segments)
                for sex in (0, 1)
            ]
            for models in set(cases)
        }
        firsts = ("first_age", "first_working_age", "first_issue_age")
        names = dict.fromkeys((*firsts, "last_age", "open_end"), pl.Int16)
        table = pl.DataFrame([r for ms in cases for r in limits[ms]], names, orient="row")
        case = self._case + column_or_blank(frame.columns, "assumed").fill_null(0).cast(pl.UInt32)
        place = (case * segments + segment) * 2 + (pl.col(f"sex_{life}") == "F")
        ages = table[frame.select(place.cast(pl.UInt32)).to_series()]
        if not self.basis.mortality.is_period:
            first = pl.when(frame.select(_unselected(frame)).to_series()).then("first_age")
            ages = ages.with_columns(first.otherwise("first_issue_age"))
        if life == "x" and self.basis.mortality.changes_at_retirement:
            starts = _start(frame) > pl.col("duration")
            in_payment = pl.when(frame.select(~starts).to_series()).then("first_age")
            ages = ages.with_columns(in_payment.otherwise("first_working_age"))
        return {f"{column.name}_{life}": column for column in ages.drop(firsts[1:])}

    def added_to(self, frame: pl.DataFrame) -> pl.DataFrame:
        states, dependant = list(self.states.categories), pl.col("age_x").is_null()
        in_state = self._case * len(states) + pl.col("state").to_physical().cast(pl.UInt32)
        case, state = frame.select(case=self._case, state=in_state)
        lives, has_z = pl.col("lives"), column_or_blank(frame.columns, "age_z").is_not_null()
        facts: dict[str, pl.Series | pl.Expr] = {
            "lacks_an_age": (dependant & (lives != 1)) | (has_z & (lives != 3)),
            "is_dependant": dependant,
            "states_current_amounts": pl.lit("current_amount" in frame),
            "has_partner": column_or_blank(frame.columns, "age_y").is_not_null() & ~dependant,
            **self._by_case[case].to_dict(),
            **self._by_state[state].to_dict(),
        }
        for life in (life for life in LIVES if f"age_{life}" in frame.columns):
            facts |= self._ages(frame, life)
        if self.basis.mortality.changes_at_retirement:
            facts |= self._at_retirement(frame)
        if "given_opening_state" in frame.columns:
            leads = [
                _leads_to(models[0], earlier, later) if models else None
                for _, models in self._cases
                for later in states
                for earlier in states
            ]
            place = in_state * len(states) + pl.col("given_opening_state").to_physical()
            facts["opening_state_fits"] = pl.lit(pl.Series(leads, dtype=pl.Boolean)).gather(place)
        return frame.with_columns(**{_PREFIX + name: value for name, value in facts.items()})
