"""Choosing between hypotheses, and saying by what margin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from stream4d.model.survey import Decision

T = TypeVar("T")

ODDS_PER_RATIO = 8.0
"""Log odds for each factor of e by which a figure clears its limit: 15% gives three to one."""


@dataclass(frozen=True, eq=False)
class Hypothesis(Generic[T]):
    """One possible answer.

    Attributes
    ----------
    choice
        The whole setting that would choose it.
    evidence
        Natural log odds by kind. They add up.
    """

    value: T
    answer: str
    choice: str
    evidence: dict[str, float]

    @property
    def log_odds(self) -> float:
        return sum(self.evidence.values())


def weigh(hypotheses: Sequence[Hypothesis[T]], setting: str) -> tuple[T, Decision]:
    """The likeliest value, and the margin of its chance over the next one's."""
    best, *rivals = sorted(hypotheses, key=lambda each: -each.log_odds)
    if not rivals:
        return best.value, Decision(best.answer, setting=setting)
    odds = [math.exp(rival.log_odds - best.log_odds) for rival in rivals]
    second = rivals[0]
    lead = {
        f"{kind}_log_odds": best.evidence.get(kind, 0.0) - second.evidence.get(kind, 0.0)
        for kind in best.evidence | second.evidence
        if best.evidence.get(kind) or second.evidence.get(kind)
    }
    confidence = (1 - odds[0]) / (1 + sum(odds))
    decision = Decision(
        best.answer, confidence, second.answer, setting, second.choice, evidence=lead
    )
    return best.value, decision


def log_odds_of(ratio: float) -> float:
    """For a claim that holds where a figure exceeds its limit, from the figure over the limit."""
    return ODDS_PER_RATIO * math.log(min(max(ratio, 1e-3), 1e3))


def confidence_of(ratio: float) -> float:
    """The margin between that claim and its opposite."""
    return math.tanh(abs(log_odds_of(ratio)) / 2)
