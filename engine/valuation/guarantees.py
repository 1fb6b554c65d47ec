"""Payments that depend on the state in which a guarantee begins."""

from dataclasses import replace

import numpy as np
from jointlife.engine.contracts.streams import Stream, while_in
from jointlife.engine.core.arrays import Floats, delayed
from jointlife.engine.core.schedule import INSTANT, Schedule, part_year, whole_years
from jointlife.engine.models.base import Model
from jointlife.engine.models.model_points import Block
from jointlife.engine.valuation.blocks import PaymentBlock


def _at_opening(model: Model, payments: PaymentBlock, stream: Stream) -> Floats:
    """The stream's expected weight in the state in which each case's guarantee begins."""
    terms, begins = payments.terms, payments.terms.guarantee_begins
    known = model.weight_in(terms.opening_state, stream, terms.share)
    year = whole_years(begins.clip(0))
    dates = Schedule().dates(begins.clip(0), int(year.max()) + 1)
    once = Stream(stream.states, share_states=stream.share_states)
    ahead = model.expected(Block(payments.block.points, dates, terms.share), once, 0.0)
    return np.where(begins < -INSTANT, known, ahead[np.arange(len(year)), year])


def guaranteed(model: Model, payments: PaymentBlock) -> Floats:
    """Whatever happens later, the state at the beginning sets every payment."""
    each: Floats = np.ones((1, payments.block.dates.count))
    if payments.stream.schedule.timing == "continuous":
        # The value at mid-step of 1 a year flowing through the step.
        length = payments.block.step_lengths
        each = length * (1 + (payments.interest.force * length) ** 2 / 24)
    return _at_opening(model, payments, payments.stream)[:, None] * each


def after_opening(model: Model, payments: PaymentBlock) -> Floats:
    """A yearly stream that is paid only if the guarantee began in the state that it names."""
    block, stream = payments.block, replace(payments.stream, after=None)
    assert payments.stream.after is not None
    chance = _at_opening(model, payments, while_in(payments.stream.after))
    expected = model.expected(block, stream, 0.0)
    if (ahead := (payments.terms.guarantee_begins > INSTANT) & (chance > 0)).any():
        begins, offsets = payments.terms.guarantee_begins[ahead], block.dates.offsets[ahead]
        points = model.later(block.points[ahead], begins, model.states.index(payments.stream.after))
        dates = stream.schedule.dates(offsets[:, 0] - begins, block.dates.years)
        later = np.nan_to_num(model.expected(Block(points, dates), stream, 0.0))
        skipped = whole_years(begins) + stream.schedule.dates_before(offsets, part_year(begins))
        expected = expected.copy()
        expected[ahead] = delayed(later, skipped)
    return chance[:, None] * expected
