"""A run's basis as sentences, for a reader who has not seen its configuration."""

import json
from typing import Any

import polars as pl
from jointlife.engine.core.names import key
from jointlife.engine.models.bereavement import BY_SEX, Bereavement
from jointlife.engine.models.markov import Alphas
from jointlife.engine.settings.basis import Basis, Curve, Improvements, Scenario, Segments, Tables
from jointlife.engine.settings.source import Source
from jointlife.warehouse.config.settings import Settings
from jointlife.warehouse.presentation import terms_in_words, verdicts
from jointlife.warehouse.presentation.terms_in_words import per_cent
from jointlife.warehouse.store.store import Store

_AGES = {"exact": "exact ages", "last": "ages last birthday", "nearest": "ages nearest birthday"}
_MOST_SEGMENTS = 8


def _by_sex(pair: Any, spec: str) -> str:
    men, women = (f"{value:{spec}}" for value in (pair.M, pair.F))
    return men if men == women else f"{men} for men and {women} for women"


def _files(setting: Source | Tables, readings: pl.DataFrame) -> str:
    sources = (
        [setting] if isinstance(setting, Source) else [source for _, source in setting if source]
    )
    named = []
    for source in sources:
        read = readings.filter(pl.col("file").str.starts_with(source.path))
        # A bare heading, such as qx, says nothing that the file's name does not.
        titles = [
            title.split("; ")[0]
            for title in read["title"]
            if len(title) > 12 or title[:1].isupper()
        ]
        if isinstance(source.table, str | int) and len(set(titles)) > 1:
            # Several of the file's tables are in use, as those before and after retirement are.
            chosen = [title for title in titles if key(str(source.table)) in key(title)]
            titles = (
                chosen if isinstance(source.table, str) and chosen else [f"table {source.table}"]
            )
        named.append(source.path + f" ({', '.join(dict.fromkeys(titles))})" * bool(titles))
    return " and ".join(dict.fromkeys(named))


def _adjusted(basis: Basis, keys: set[str], readings: pl.DataFrame) -> list[str]:
    parts = []
    if (
        "mortality_multiplier" in keys
        and (factor := _by_sex(basis.mortality_multiplier, ".4g")) != "1"
    ):
        parts.append(f"q times {factor}")
    if "age_shift" in keys and (shift := _by_sex(basis.age_shift, "+d")) != "+0":
        parts.append(f"ages shifted by {shift}")
    if "improvement" in keys and (scale := basis.improvement) is not None:
        if isinstance(scale, Source | Tables):
            rate = _files(scale, readings)
        else:
            pair = scale if isinstance(scale, Improvements) else Improvements(M=scale, F=scale)
            rate = f"{_by_sex(pair, '.2%')} a year"
        parts.append(f"improved from {basis.table_year} by {rate}")
    if "younger_ages" in keys and basis.younger_ages:
        parts.append(f"the segment {basis.younger_ages} below the table's first age")
    if "before_retirement" in keys and basis.before_retirement:
        parts.append(f"the segment {basis.before_retirement} for members until they retire")
    return parts


def _mortality(settings: Settings, store: Store, readings: pl.DataFrame) -> list[str]:
    basis = settings.basis
    parts = [_files(settings.inputs.life_table, readings)]
    parts += ["by generation"] * bool(store.count("generation_rates"))
    parts += ["with its select rates"] * bool(basis.select and store.count("select_rates"))
    parts += _adjusted(basis, set(Basis.model_fields), readings)
    parts += [] if basis.unisex is None else [f"unisex, with {basis.unisex:.0%} men"]
    last = store.value("SELECT max(age) FROM life_table")
    parts.append(
        "extrapolated to age 120" if basis.extrapolate and last < 120 else f"closed at age {last}"
    )
    lines = [f"Mortality: {'; '.join(parts)}."]
    for name, segment in list(settings.mortality.items())[:_MOST_SEGMENTS]:
        changes = [_files(segment.life_table, readings)] if segment.life_table else []
        changes += _adjusted(segment.applied_to(basis), segment.model_fields_set, readings)
        lines.append(f"Mortality of the segment {name}: {'; '.join(changes) or 'as the basis'}.")
    more = len(settings.mortality) - _MOST_SEGMENTS
    return lines + [f"There are {more:,} more segments."] * (more > 0)


def _model(kind: str, parameters: dict[str, Any]) -> str | None:
    if kind == "copula" and parameters["family"] != "independence":
        name = verdicts.name_of({"kind": kind} | parameters)
        return (
            f"{name}, {parameters['orientation']} orientation, with theta {parameters['theta']:.4g}"
        )
    if kind == "survivor_table":
        return f"the widowed follow the segment {parameters['widowed']}"
    if kind == "markov":
        return verdicts.of_markov(
            Alphas(*(parameters[f"alpha{n}"] for n in ("01", "02", "13", "23")))
        )
    if kind == "bereavement":
        married, lasting, initial = (
            (parameters[name]["M"], parameters[name]["F"]) for name in BY_SEX
        )
        return verdicts.of_bereavement(Bereavement(married, lasting, initial, parameters["decay"]))
    return "independence, as no copula did better" if kind == "copula" else None


def scenario_in_words(scenario: Scenario) -> str:
    parts = [f"q times {scenario.mortality:.4g}"] if scenario.mortality != 1 else []
    moves = {"every rate": scenario.interest, "inflation": scenario.inflation}
    moves["yearly improvement"] = scenario.improvement
    parts += [f"{what} {per_cent(move, '+')}" for what, move in moves.items() if move]
    parts += (
        [f"dependence at the {scenario.dependence} end of its interval"]
        if scenario.dependence
        else []
    )
    return ", ".join(parts) or "no change"


def _curve(source: Source, curve: pl.DataFrame, readings: pl.DataFrame) -> str:
    terms, rates = curve.select("term", "rate").sort("term").get_columns()
    ends = f"{rates[0]:.2%} at {terms[0]:.3g} to {rates[-1]:.2%} at {terms[-1]:.3g} years"
    return f"the curve {_files(source, readings)}, with spot rates from {ends}"


def _economy(store: Store, settings: Settings, readings: pl.DataFrame) -> list[str]:
    match settings.basis.interest:
        case Curve(margin=margin) as source:
            interest = _curve(source, store.read("yield_curve"), readings)
            interest += f"; with a margin of {per_cent(margin, '+')}" * bool(margin)
        case Segments(segments=rates):
            interest = "{} for payments within 5 years, {} within 20, and {} after that"
            interest = interest.format(*map(per_cent, rates))
        case rate:
            interest = f"{per_cent(rate)} a year"
    lines, curves = [f"Interest: {interest}."], store.read("inflation_curves")
    for name, index in settings.inflation.items():
        spot = (
            _curve(index.rate, curves.filter(index=name), readings)
            if isinstance(index.rate, Source)
            else f"{per_cent(index.rate)} a year"
        )
        lines.append(f"Inflation {name}: {terms_in_words.of_index(index, spot)}.")
    return lines


def _roll_forward(store: Store, settings: Settings) -> list[str]:
    if "as_at" not in store.columns("policy_rows"):
        return []
    line = (
        f"The members are those of {store.value('SELECT max(as_at) FROM policy_rows')}, rolled "
        "forward: deaths, increases and retirements since then are the expected ones."
    )
    for name, index in settings.inflation.items():
        past = "its first year's rate" if index.past is None else f"{per_cent(index.past)} a year"
        line += f" Inflation {name} since then is taken as {past}."
    return [line]


def basis_in_words(store: Store, settings: Settings) -> list[str]:
    readings = store.read("input_readings")
    lines = _roll_forward(store, settings)
    lines += _mortality(settings, store, readings) + _economy(store, settings, readings)
    lines += terms_in_words.of_benefits(settings) + terms_in_words.of_partners(settings.basis)
    lines.append(
        f"Lives are valued at their {_AGES[settings.basis.age]}. The liability leaves out expenses."
    )
    couples = store.read("models").filter(lives=2).select("model", "kind", "parameters")
    for name, kind, parameters in couples.iter_rows():
        if said := _model(kind, json.loads(parameters)):
            how = "fixed" if getattr(settings.all_models[name], "fixed", None) else "fitted"
            how = "fixed" if kind == "survivor_table" else how
            lines.append(f"Model {name} ({how}): {said}.")
    return lines
