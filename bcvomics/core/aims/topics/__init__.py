"""The topics of a corpus."""

from functools import partial

from .. import grouping
from ..base import Aim
from .counting import WHY_NOT_THE_PEAK, count_topics
from .fit import Topics

AIM = Aim(
    name="themes",
    count=count_topics,
    describe=partial(grouping.describe, noun="topic", why_not_the_peak=WHY_NOT_THE_PEAK),
    models=("nmf",),
    refuses=grouping.REFUSED,
    fit=Topics,
    noun="topic",
    rows="documents",
    curve="scores",
    gives_shares=True,
)
