"""An annuity's payments, taken apart into the member's and the spouse's, and put together again."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from jointlife.engine.contracts.streams import Stream, Weights
from jointlife.engine.core.arrays import Floats

MEMBER_LIVES, MEMBER_HAS_DIED, SPOUSE_ALONE = ("both", "only_x"), ("only_y", "none"), ("only_y",)


class Payments(NamedTuple):
    """Payments of one part of a product that differ only by their weights."""

    stream: Stream
    sums: Floats
    until: Floats
    share: Floats

    def times(self, factor: Floats) -> "Payments":
        return self._replace(sums=self.sums * factor)


def paid_in(states: tuple[str, ...], parts: list[Payments]) -> Iterator[Payments]:
    """What the parts pay in these states alone."""

    def among(weights: Weights) -> Weights:
        return tuple((state, weight) for state, weight in weights if state in states)

    for paid in parts:
        fixed, by_share = among(paid.stream.states), among(paid.stream.share_states)
        if fixed or by_share:
            stream = replace(paid.stream, states=fixed, share_states=by_share)
            yield paid._replace(stream=stream, share=paid.share * bool(by_share))


def after_commutation(parts: list[Payments], given_up: Floats) -> list[Payments]:
    """The member keeps 1 - c of the pension. The spouse's share is of the whole."""
    if not given_up.any():
        return parts
    kept = (paid.times(1 - given_up) for paid in paid_in(MEMBER_LIVES, parts))
    return [*kept, *paid_in(MEMBER_HAS_DIED, parts)]


def as_one(parts: list[Payments]) -> list[Payments]:
    """Two parts in one stream if they can be, with the second paid as a share of the first."""
    if len(parts) != 2:
        return parts
    one, other = parts
    alike = (one.until == other.until).all() and one.stream.spell == other.stream.spell
    is_mixed = other.stream.states and other.stream.share_states
    if not alike or one.stream.share_states or is_mixed or not one.sums.all():
        return parts
    share = other.sums / one.sums * (other.share if other.stream.share_states else 1)
    stream = replace(one.stream, share_states=other.stream.states or other.stream.share_states)
    return [Payments(stream, one.sums, one.until, share)]
