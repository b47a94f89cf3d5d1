"""The number of components that stand above the noise.

Whitened 4 x 4 folds keep a component as soon as it can be told from independent noise. Dependent noise can be
predicted too, so where the spectrum shows it, only the components that stand apart from the bulk are counted.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..advice import noise, spectrum
from ..answer.bulk import Bulk
from ..matrix.source import Source
from ..notices import Notice
from ..plan.options import Options, cannot_apply
from ..prepare.survey import Labels
from ..result import Result
from .curve import Scored, scorer_of, spectrum_of
from .plan import Plan, prepare

# The range of ranks goes this far past the components that the spectrum suggests.
_FEWEST_RANKS, _RANKS_BEYOND = 10, 1.3
_MOSTLY_BULK, _FEWEST_IN_BULK = 1.75, 4


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the components of `source`."""
    if not options.model.is_linear:
        why = "it rests on the singular values of the noise"
        raise cannot_apply('aim="detect"', options.model_name, why, ["pca", "svd"])
    plan = prepare(source, options, labels).without_row_levels()
    scorer = scorer_of(plan)
    if plan.masked:
        # A masked fit has no spectrum.
        curve = Scored.of(plan, scorer)
        rank, notices, values = curve.rank, list[Notice](), list[float]()
    else:
        bulk, _ = plan.job.workers.together(partial(spectrum_of, plan, scorer), plan.about_values)
        curve = Scored.of(_with_range_from(bulk, plan) if plan.job.has_default_range else plan, scorer)
        rank, notices = _allowing_for(bulk, curve.rank, plan)
        values = bulk.leading(curve.at_most(rank))
    rank = curve.at_most(rank)
    result = curve.result(rank, notices + curve.alerts_on(rank) if rank in (0, curve.ranks[-1]) else notices)
    return replace(result, params=result.params | {"spectrum": values}) if values else result


def _allowing_for(bulk: Bulk, rank: int, plan: Plan) -> tuple[int, list[Notice]]:
    """The count once the spectrum has had its say, and what it shows of the noise."""
    n_spikes = _spikes_under_dependence(bulk, rank)
    counted = min(rank, bulk.above_the_edge()) if n_spikes is None else n_spikes
    if bulk.is_short and (n_spikes is not None or not counted):
        return counted, [spectrum.too_short(plan.shape, counted)]
    # The noise scales of few columns are uncertain by about their leverage, which widens the bulk too.
    if n_spikes is None or not bulk.is_too_wide(_judged_after(bulk, n_spikes, rank), (n_spikes / min(bulk.shape)) ** 2):
        return counted, [spectrum.fewer_than_the_curve(rank, counted)] if 0 < counted < rank else []
    smoothed = list(noise.smoothing_alerts(plan.data, plan.options, rank, by_the_spectrum=True))
    return n_spikes, smoothed or [spectrum.dependent_noise(rank, n_spikes, plan.options)]


def _spikes_under_dependence(bulk: Bulk, rank: int) -> int | None:
    """How many of the first `rank` components stand apart, if the noise is dependent."""
    n_spikes = bulk.n_spikes(rank)
    return n_spikes if bulk.is_too_wide(_judged_after(bulk, n_spikes, rank)) else None


def _judged_after(bulk: Bulk, n_spikes: int, rank: int) -> int:
    """Where the bulk is taken to begin. Once most of a wide one is taken away, the rest can pass for a narrow one.

    It begins after the counted components, unless so many of those run on into it that they are its upper end.
    """
    if rank >= max(_MOSTLY_BULK * n_spikes, n_spikes + _FEWEST_IN_BULK):
        return n_spikes
    return max(n_spikes, min(rank, min(bulk.shape) // 4))


def _with_range_from(bulk: Bulk, plan: Plan) -> Plan:
    """Try a few more ranks than the spectrum suggests. Under dependent noise, where the curve never turns, no more."""
    design, above = plan.design, min(bulk.above_the_edge(), plan.design.ceiling)
    n_spikes = _spikes_under_dependence(bulk, above)
    top = min(_FEWEST_RANKS + int(_RANKS_BEYOND * (above if n_spikes is None else n_spikes)), design.ceiling)
    return replace(
        plan, design=replace(design, ranks=np.arange(top + 1), ceiling=design.ceiling if n_spikes is None else top)
    )
