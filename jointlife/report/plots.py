"""The report's plots. Each returns None where the run has nothing to show."""

import io
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
import polars as pl
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from jointlife.engine.core.arrays import Floats
from jointlife.engine.estimation.experience import with_ratio
from jointlife.warehouse.archive.history import RunRecord
from jointlife.warehouse.presentation import history, verdicts
from jointlife.warehouse.presentation.exhibit import MOVE, number
from jointlife.warehouse.presentation.highlights import Highlights
from jointlife.warehouse.steps.run import basis_of
from jointlife.warehouse.store.store import Store

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#555555", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "svg.fonttype": "none",
    "text.parse_math": False,  # a dollar sign in a model's name is not a formula
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titley": 1.0,  # to find a title's place, matplotlib would lay out the ticks again
    "legend.frameon": False,
}
WIDE, NARROW = 10.0, 4.0  # inches; the second is for a phone
_MOST_LABELLED, _MOST_DATES = 12, 4
_WITHOUT_A_BOOK = ("joint_annuity", "reversionary_annuity", "first_death")


def _money(value: float, _: object = None) -> str:
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:,.4g}{suffix}"
    return f"{value:.3g}"


def _is_narrow() -> bool:
    return bool(mpl.rcParams["figure.figsize"][0] < WIDE)


def _figure(
    panels: int, height: float = 3.6, left: float = 0.07, across: int = 3, headroom: float = 0.35
) -> tuple[Figure, Any]:
    """Fixed margins: an automatic layout would draw each figure twice.

    On a phone the panels stand one above another.
    """
    width, across = mpl.rcParams["figure.figsize"][0], 1 if _is_narrow() else across
    rows, columns = -(-panels // across), min(panels, across)
    figure = Figure((width, height * rows), dpi=110)
    FigureCanvasSVG(figure)
    margins = {
        "left": min(left * WIDE / width, 0.36),
        "right": 1 - 0.5 / width,
        "bottom": 0.5 / height / rows,
        "top": 1 - headroom / height / rows,
    }
    grid = figure.add_gridspec(
        rows, columns, wspace=0.3, hspace=1.1 / height if _is_narrow() else 0.45, **margins
    )
    return figure, [figure.add_subplot(grid[place]) for place in range(panels)]


def _wrapped(text: str, on_a_phone: int) -> str:
    return textwrap.fill(text, on_a_phone) if _is_narrow() else text


def _symmetric(values: Floats, least: float) -> tuple[float, float]:
    """Colour limits that no value passes."""
    most = max(float(np.nanmax(np.abs(values), initial=0)), least)
    return -most, most


@dataclass
class _Plots:
    store: Store
    record: RunRecord
    main: Highlights

    @cached_property
    def models(self) -> pl.DataFrame:
        return self.store.read("models").unique("model", keep="first", maintain_order=True)

    def colour(self, model: str) -> str:
        return _COLOURS[self.models["model"].to_list().index(model) % len(_COLOURS)]

    def history(self) -> Figure | None:
        totals = history.liability_by_date(self.store, self.record)
        if totals["valuation_date"].n_unique() < 2:
            return None
        figure, (axis,) = _figure(1, 3.0, 0.08, headroom=0.55)
        for model in self.models["model"].filter(
            self.models["model"].is_in(totals["model"].to_list())
        ):
            line = totals.filter(model=model)
            axis.plot(
                line["valuation_date"], line["reserve"], ".-", color=self.colour(model), label=model
            )
        days = totals["valuation_date"].unique().sort().to_list()
        labelled = days[:: -(1 + (len(days) - 1) // _MOST_DATES)]
        axis.set_xticks(labelled, list(map(str, labelled)))
        axis.yaxis.set_major_formatter(FuncFormatter(_money))
        figure.legend(loc="upper center", ncols=3 if _is_narrow() else 6)
        return figure

    def fit(self) -> Figure | None:
        selected = """FROM copula_cells SEMI JOIN (FROM copula_fits WHERE selected)
                      USING (family, orientation) ORDER BY from_x, from_y"""
        cells = self.store.query(selected)
        if cells.is_empty():
            return None
        figure, (left, right) = _figure(2, 4.4)
        ages = [cells[name].unique().sort().to_list() for name in ("from_x", "from_y")]
        observed, expected = (
            cells[n].to_numpy().reshape(len(ages[0]), -1).T for n in ("observed", "expected")
        )
        residuals = (observed - expected) / np.sqrt(expected + 1e-12)
        picture = left.imshow(
            residuals, origin="lower", cmap="RdBu_r", clim=_symmetric(residuals, 4), aspect="auto"
        )
        figure.colorbar(picture, ax=left, label="Pearson residual", fraction=0.05)
        if max(observed.shape) <= _MOST_LABELLED:
            for (y, x), count in np.ndenumerate(observed):
                left.text(
                    x,
                    y,
                    f"{count:.0f}\n{expected[y, x]:.1f}",
                    ha="center",
                    va="center",
                    size=6.5,
                    color="white" if abs(picture.norm(residuals[y, x]) - 0.5) > 0.3 else "black",
                )
        for axis, labels in zip((left.xaxis, left.yaxis), ages, strict=True):
            every = 1 + len(labels) // (_MOST_LABELLED + 1)
            axis.set_ticks(range(0, len(labels), every), labels[::every])
        left.set(xlabel="x's age group, from", ylabel="y's age group, from")
        left.set_title(f"Observed over expected: {cells['family'][0]}")
        curves = self.store.query(
            """SELECT c.* FROM lambda_curves c JOIN copula_fits f USING (family, orientation)
               WHERE orientation = ? AND status = 'fitted' ORDER BY rank, t""",
            [cells["orientation"][0]],
        )
        for ((family,), curve), colour in zip(
            curves.group_by("family", maintain_order=True), _COLOURS[1:5], strict=False
        ):
            right.plot(curve["t"], curve["fitted"], color=colour, lw=1.2, label=family)
        right.plot(curve["t"], curve["observed"], "k.", ms=3, label="observed")
        right.set(xlabel="t", title=f"λ(t) = t \u2212 K(t), {cells['orientation'][0]} orientation")
        right.legend(loc="upper center")
        return figure

    def _by_time_widowed(self, axis: Any, deaths: pl.DataFrame, colours: dict[str, str]) -> None:
        starts = deaths["years"].unique().sort().to_list()
        axis.axhline(1, color="black", lw=0.6)
        for order, ((name,), points) in enumerate(deaths.group_by("name", maintain_order=True)):
            places = np.searchsorted(starts, points["years"]) + 0.6 * (
                (order + 0.5) / len(colours) - 0.5
            )
            ends = np.abs(points.select("low", "high").to_numpy().T - points["ratio"].to_numpy())
            axis.errorbar(
                places, points["ratio"], ends, fmt="o", color=colours[str(name)], label=name
            )
        ends = [f"{start:g} to {end:g}" for start, end in pairwise(starts)]
        axis.set_xticks(range(len(starts)), [*ends, f"over {starts[-1]:g}"])
        axis.set(xlabel="Years since bereavement", ylabel="Actual over expected deaths", ylim=0)
        axis.legend()

    def widowed(self) -> Figure | None:
        valued = self.store.query(
            """SELECT model AS name, level::DOUBLE AS years, ratio, low, high
               FROM experience_summary JOIN models USING (model)
               WHERE dimension = 'years_widowed' AND sex = 'both' AND lives = 2 AND expected >= 1
               ORDER BY model_no, years"""
        )
        ranked = verdicts.best_of_each_kind(self.store.read("model_ranking")).join(
            self.store.read("ranking_deaths"),
            on=("kind", "family", "orientation"),
            nulls_equal=True,
            maintain_order="left_right",
        )
        ranked = ranked.filter(pl.col("expected") >= 1).with_columns(
            name=pl.col("kind"), years="years_widowed"
        )
        if not (count := bool(valued.height) + bool(ranked.height)):
            return None
        figure, axes = _figure(count)
        if ranked.height:
            colours = dict(zip(verdicts.KINDS, _COLOURS, strict=False))
            self._by_time_widowed(axes[0], with_ratio(ranked), colours)
            axes[0].set_title("The best of each kind, on couples held out")
        if valued.height:
            self._by_time_widowed(axes[-1], valued, {n: self.colour(n) for n in valued["name"]})
            axes[-1].set_title("This run's models, on the valuation basis")
        return figure

    def life_table(self) -> Figure | None:
        dependent = self.models.filter(
            pl.col("kind").is_in(["copula", "markov", "bereavement", "survivor_table"])
        )
        for name in dependent.sort(pl.col("kind") != "copula", maintain_order=True)["model"][:1]:
            deaths = self.store.query(
                "FROM joint_life_table WHERE model = ? ORDER BY age_x, age_y", [name]
            )
            return self._deaths_by_age(name, deaths) if deaths.height else None
        return None

    def _deaths_by_age(self, name: str, table: pl.DataFrame) -> Figure:
        (x0, y0), (x1, y1) = (table.select("age_x", "age_y").row(end) for end in (0, -1))
        deaths = table["dxy"].to_numpy().reshape(x1 - x0 + 1, -1).T
        apart = np.outer(deaths.sum(axis=1), deaths.sum(axis=0)) / deaths.sum()
        # The last ages hold all who reach them, and would take the whole scale.
        deaths, apart = deaths[:-1, :-1], apart[:-1, :-1]
        from_x, from_y = max(x0, min(40, x1 - 20)), max(y0, min(40, y1 - 20))
        matters = (apart > 2e-3 * apart.max()) & (deaths > 0)
        matters[: from_y - y0] = matters[:, : from_x - x0] = False
        ratio = np.log2(
            deaths / apart.clip(1e-300), out=np.full_like(deaths, np.nan), where=matters
        )
        figure, axes = _figure(2, 4.2)
        panels = (
            (deaths, "viridis", (0, deaths.max()), f"Deaths of 100,000 couples under {name}"),
            (ratio, "RdBu_r", _symmetric(ratio, 0.1), "Relative to independent lives"),
        )
        rows, columns = (np.flatnonzero(matters.any(axis=side)) for side in (1, 0))
        for axis, (values, colours, limits, title) in zip(axes, panels, strict=True):
            extent = (x0, x1, y0, y1)
            picture = axis.imshow(
                values,
                colours,
                origin="lower",
                extent=extent,
                aspect="auto",
                clim=limits,
                interpolation="none",
            )
            labels = FuncFormatter(lambda power, _: f"{2**power:.2f}") if values is ratio else None
            figure.colorbar(picture, ax=axis, fraction=0.05, format=labels)
            axis.set(
                xlabel="x's age at death",
                ylabel="y's age at death",
                title=title,
                facecolor="#dddddd",
            )
            if len(rows):
                axis.set(xlim=(from_x, x0 + columns[-1] + 1), ylim=(from_y, y0 + rows[-1] + 1))
        return figure

    def by_age(self) -> Figure | None:
        # A ratio to a value near zero, as a pure endowment's at 90, would take the whole scale.
        table = self.store.query(
            """FROM comparison WHERE relative IS NOT NULL
               QUALIFY independent > 0.05 * max(independent) OVER (PARTITION BY product)
               ORDER BY age_x, model"""
        )
        held = self.store.read("totals")["product"].unique().sort().to_list() or _WITHOUT_A_BOOK
        products = [name for name in held if name in table["product"]]
        if not products or not ((table["relative"] - 1).abs() > 1e-9).any():
            return None
        figure, axes = _figure(
            len(products), 2.6 if len(products) > 3 else 3.4, headroom=0.65 + 0.25 * _is_narrow()
        )
        for axis, product in zip(axes, products, strict=True):
            rows = table.filter(product=product)
            bounds = rows.unique("age_x", maintain_order=True)
            ends = bounds["relative_lower_bound"], bounds["relative_upper_bound"]
            axis.fill_between(bounds["age_x"], *ends, color="#ececec", label="Fréchet bounds")
            for (model,), line in rows.group_by("model", maintain_order=True):
                colour = self.colour(str(model))
                axis.plot(line["age_x"], line["relative"], color=colour, label=model)
                if line["ci_low"].is_not_null().all():
                    ends = line["relative_ci_low"], line["relative_ci_high"]
                    axis.fill_between(line["age_x"], *ends, color=colour, alpha=0.2, lw=0)
            axis.set_title(product.replace("_", " ").capitalize())
            axis.locator_params(nbins=4)
        axes[0].set(xlabel="x's age", ylabel="Relative to independence")
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="upper center", ncols=2 if _is_narrow() else 6
        )
        return figure

    def cash_flows(self) -> Figure | None:
        basis = basis_of(self.store, self.record)
        year = "period // 12" if basis.settings.results.cashflow_step == "month" else "period"
        table, year = (
            ("liability_cashflows", year)
            if self.store.count("liability")
            else ("cashflows", "year")
        )
        real = "sum(real_benefits)" if basis.indices else "0"
        flows = self.store.query(
            f"""SELECT model, {year} AS year, sum(premiums) AS premiums, sum(benefits) AS benefits,
                       {real} AS real,
                       sum(pv_benefits - pv_premiums) AS value FROM {table} GROUP BY 1, 2"""
        )
        if flows.is_empty():
            return None
        figure, (left, right) = _figure(2, 3.2)
        size = pl.col("benefits").abs() + pl.col("premiums").abs()
        shown = flows.filter(size > 1e-3 * size.max())["year"].to_numpy().max(initial=0) + 2
        for model in self.main.reserves:
            of_model, colour = flows.filter(model=model), self.colour(model)
            years = np.arange(of_model["year"].to_numpy().max(initial=0) + 2)
            premiums, benefits, in_real_terms, value = (
                np.bincount(of_model["year"], of_model[name], len(years))
                for name in ("premiums", "benefits", "real", "value")
            )
            left.plot(years[:shown], benefits[:shown], color=colour, label=model)
            if in_real_terms.any():
                left.plot(years[:shown], in_real_terms[:shown], color=colour, ls=":")
            if premiums.any():
                left.plot(years[:shown], premiums[:shown], color=colour, ls="--")
            reserve = value[::-1].cumsum()[::-1] / basis.interest.discount(years * 1.0)
            right.plot(years[:shown], reserve[:shown], color=colour)
        title = "Benefits a year" + ", and premiums (dashed)" * bool(flows["premiums"].abs().sum())
        left.set_title(_wrapped(title + "; dotted in today's money" * bool(basis.indices), 42))
        right.set_title("The liability as it runs off")
        left.legend(loc="upper right")
        for axis in (left, right):
            axis.set_xlabel("Years from the valuation date")
            axis.yaxis.set_major_formatter(FuncFormatter(_money))
        return figure

    def scenarios(self) -> Figure | None:
        if not (scenarios := self.main.scenarios):
            return None
        figure, (axis,) = _figure(1, 1.1 + 0.32 * len(scenarios.rows), left=0.15)
        models = [
            (place, name)
            for place, (name, _) in enumerate(scenarios.columns)
            if place and name in self.main.reserves
        ]
        for order, (place, model) in enumerate(models):
            places = np.arange(len(scenarios.rows)) + 0.8 * ((order + 0.5) / len(models) - 0.5)
            moves = [row[place] or 0 for row in scenarios.rows]
            axis.barh(places, moves, 0.8 / len(models), color=self.colour(model), label=model)
        axis.set_yticks(
            range(len(scenarios.rows)), [_wrapped(row[0], 20) for row in scenarios.rows]
        )
        axis.invert_yaxis()
        axis.axvline(0, color="black", lw=0.6)
        axis.xaxis.set_major_formatter(FuncFormatter(_money))
        axis.set_title("Change in the liability")
        return figure if models and axis.legend() else None

    def movement(self) -> Figure | None:
        """A waterfall for the first of the models that head the liability."""
        if len((movement := self.main.movement.causes).rows) < 3:
            return None
        names = [name for name, _ in movement.columns]
        place = next((names.index(name, 1) for name in self.main.reserves if name in names[1:]), 1)
        opening, *moves, closing = (row[place] or 0.0 for row in movement.rows)
        levels = np.cumsum([opening, *moves])
        margin = 0.25 * np.ptp(levels) or 1
        floor = levels.min() - margin
        figure, (axis,) = _figure(1, 1.0 + 0.33 * len(movement.rows), left=0.24)
        colours = [_COLOURS[0], *(_COLOURS[1 + (move < 0)] for move in moves), _COLOURS[0]]
        lengths, starts = [opening - floor, *moves, closing - floor], [floor, *levels[:-1], floor]
        bars = axis.barh(range(len(movement.rows)), lengths, left=starts, color=colours)
        labels = [number(opening), *(number(move, MOVE) for move in moves), number(closing)]
        if _is_narrow():  # the figures get a column of their own
            margin *= 4
            for row, label in enumerate(labels):
                axis.text(
                    1.2, row, label, ha="right", va="center", transform=axis.get_yaxis_transform()
                )
        else:
            axis.bar_label(bars, labels, padding=3)
        axis.set_yticks(range(len(movement.rows)), [_wrapped(row[0], 20) for row in movement.rows])
        axis.set(
            xlim=(floor, levels.max() + margin),
            xticks=[],
            title=_wrapped(f"The liability under {names[place]}", 32),
        )
        axis.spines["bottom"].set_visible(False)
        axis.invert_yaxis()
        return figure


def draw(
    store: Store, record: RunRecord, main: Highlights, width: float = WIDE
) -> dict[str, bytes]:
    """SVG pictures by title."""
    plots, pictures = _Plots(store, record, main), {}
    drawings: dict[str, Callable[[], Figure | None]] = {
        "Observed against expected couples": plots.fit,
        "Deaths of the widowed": plots.widowed,
        "The 2-D life table": plots.life_table,
        "Values by age": plots.by_age,
        "Cash flows": plots.cash_flows,
        "Scenarios": plots.scenarios,
        "The movement": plots.movement,
        "The liability by date": plots.history,
    }
    with mpl.rc_context(_STYLE | {"figure.figsize": (width, width)}):
        for title, drawing in drawings.items():
            if figure := drawing():
                figure.savefig(
                    buffer := io.BytesIO(),
                    format="svg",
                    metadata={"Creator": None, "Date": None, "Format": None, "Type": None},
                )
                pictures[title] = buffer.getvalue()
    return pictures
