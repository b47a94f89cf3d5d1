"""The number of components that stand above the noise.

Whitened 4 x 4 folds keep a component as soon as it can be told from independent noise. Dependent noise can be
predicted too, so where the spectrum shows it, only the components that stand apart from the bulk are counted.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...checks import noise
from ...curves import Bulk
from ...job import Scorer
from ...matrix.source import Source
from ...notices import Notice, alert, count, remark, some
from ...result import Description, Result, by_the_rule
from .. import predict
from ..base import Aim, Curves, Run
from ..predict.counting import STOOD_APART
from ..predict.curve import Plan, Scored, prepare

# The range of ranks goes this far past the components that the spectrum suggests.
_FEWEST_RANKS, _RANKS_BEYOND = 10, 1.3
_MOSTLY_BULK, _FEWEST_IN_BULK = 1.75, 4
_PASSED_THE_EDGE = ", counting only those that passed the largest eigenvalue expected of noise (Johnstone 2001)"
_STOOD_FAR_ABOVE = ", counting only those that stood far above the rest, since there were too few to judge the noise"


def count_detected(source: Source, run: Run) -> Result:
    """Count the components of `source`."""
    rank, curves, spectrum = detect(source, run)
    return run.result(rank, curves, spectrum=spectrum) if spectrum else run.result(rank, curves)


def detect(source: Source, run: Run) -> tuple[int, Curves, list[float]]:
    """The count, the curve, and the leading eigenvalues in units of the noise's edge, if the fit has a spectrum."""
    plan = prepare(source, run).without_row_levels()
    plan = replace(plan, job=replace(plan.job, is_rough=True))
    scorer = plan.scorer()
    if plan.masked:
        curve = Scored.of(plan, scorer)
        rank, capped, spectrum = curve.rank, "", list[float]()
    else:
        bulk, _ = plan.job.workers.together(partial(plan.spectrum, scorer), plan.about_values)
        curve = _confirming(bulk, plan, scorer)
        counted, capped = _allowing_for(bulk, curve.rank, plan, run)
        spectrum = bulk.leading(rank := curve.at_most(counted))
    if rank in (0, curve.ranks[-1]):
        run.notices.extend(curve.alerts_on(rank, "No component stands above the noise."))
    return rank, curve.record(run, rank, capped), spectrum


def _allowing_for(bulk: Bulk, rank: int, plan: Plan, run: Run) -> tuple[int, str]:
    """The count once the spectrum has had its say, and the test that it made."""
    n_spikes = _spikes_under_dependence(bulk, rank)
    counted = min(rank, bulk.above_the_edge()) if n_spikes is None else n_spikes
    # The noise scales of few columns are uncertain by about their leverage, which widens the bulk too.
    is_dependent = n_spikes is not None and bulk.is_too_wide(
        _judged_after(bulk, n_spikes, rank), (n_spikes / min(bulk.shape)) ** 2
    )
    if bulk.is_short and (n_spikes is not None or not counted):
        run.notices.append(_too_short(run.shape, counted))
    elif is_dependent and noise.is_smoothed(plan.data, plan.options, rank):
        run.notices.append(noise.smoothing_alert(mended=True))
    elif is_dependent:
        run.notices.append(_dependent_noise(rank, counted, is_whitened=plan.options.whiten))
    elif 0 < counted < rank:
        why = "are no larger than noise could make them" if n_spikes is None else "do not stand clear of the rest"
        text = f"Components after the first {counted} {why}, and are not counted."
        run.notices.append(remark("dependent_noise", text + _the_rest(rank, counted)))
    return counted, _PASSED_THE_EDGE if n_spikes is None else _STOOD_FAR_ABOVE if bulk.is_short else STOOD_APART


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


def _confirming(bulk: Bulk, plan: Plan, scorer: Scorer) -> Scored:
    """The curve, to a few ranks past those that the spectrum suggests.

    Under dependent noise it never turns, so the range may not grow. A component that the first hold-outs do not confirm
    is a marginal one, and so few would leave it to the seed.
    """
    design, above = plan.design, min(bulk.above_the_edge(), plan.design.ceiling)
    n_spikes = _spikes_under_dependence(bulk, above)
    suggested = above if n_spikes is None else n_spikes
    if plan.job.has_default_range:
        top = min(_FEWEST_RANKS + int(_RANKS_BEYOND * suggested), design.ceiling)
        design = replace(design, ranks=np.arange(top + 1), ceiling=design.ceiling if n_spikes is None else top)
    curve = Scored.of(replace(plan, design=design), scorer)
    return curve.completed() if curve.rank < suggested else curve


def _the_rest(by_the_curve: int, counted: int) -> str:
    return (
        f" The held-out error goes on falling at least to rank {by_the_curve}, because shared noise can be predicted "
        f"too. So counting by prediction may give more than {counted}. The further ones can still help clustering, "
        "above all on a panel of a few dozen markers. "
        f"In Python, bcv.tl.factorize(adata, rank={by_the_curve}) keeps them."
    )


def _dependent_noise(by_the_curve: int, counted: int, *, is_whitened: bool) -> Notice:
    return alert(
        "dependent_noise",
        "The noise is not independent: there are many small components, a little too large for chance. Correlated "
        "neighbouring columns, smoothing, batch correction and a long tail of small effects all do that."
        + " So does uneven noise, which whiten=True evens out." * (not is_whitened)
        + " Only the components that stand clearly above those are counted."
        + _the_rest(by_the_curve, counted) * (0 < counted < by_the_curve),
    )


def _too_short(shape: tuple[int, int], counted: int) -> Notice:
    axis = "rows" if shape[0] <= shape[1] else "columns"
    return alert(
        "not_settled",
        f"With {min(shape)} {axis} there are too few to judge the noise, so only components that dwarf the rest are "
        f"counted. {'A further' if counted else 'A'} faint one may be real: it takes more {axis} to tell.",
    )


def describe(result: Result) -> Description:
    """As for prediction, with the spectrum's verdict."""
    if "surrogates" in result.params:
        return _describe_surrogates(result)
    curve, rank = predict.describe(result), result.rank
    facts = dict(curve.facts)
    if rank < by_the_rule(result):
        facts["noise"] = f"only {rank} of the components that help to predict stand clear of the noise"
        facts["error"] = facts.pop("error")
    return curve._replace(
        title=f"{result.params['model']}, the components that stand above the noise",
        question="Components above the noise",
        answer=f"have {count(rank, 'component') if rank else 'no component'} above the noise",
        noun="component",
        facts=facts,
    )


def detection_of(result: Result) -> Result:
    """The count that a result of surrogate variables rests on. Any other result is returned as it is."""
    params = dict(result.params)
    record = params.pop("surrogates", None)
    return result if record is None else replace(result, rank=record["n_detected"], params=params)


def _describe_surrogates(result: Result) -> Description:
    record, rank = result.params["surrogates"], result.rank
    primary, n_faint = some(list(record["primary"])), rank - record["n_leading"]
    factors = f"{record['n_detected']} above the noise"
    factors += f", of which {record['n_leading']} are used" * (record["n_leading"] < record["n_detected"])
    facts = {"factors": factors + f"; {n_faint} more for the bias from fainter ones" * bool(n_faint)}
    if rank:
        shares = ", ".join(f"{share:.0%} of no. {at}" for at, share in enumerate(record["shared"], 1))
        facts["association"] = f"{primary} explains {shares}"
        facts["overlap"] = f"together they explain up to {record['overlap']:.0%} of {primary}"
    facts["responding"] = f"about {record['responding']:.0%} or more of the {record['n_used']:,} usable variables"
    return describe(detection_of(result))._replace(
        title=f"surrogate variables for a test of {primary}",
        question="Hidden factors",
        answer=f"need {count(rank, 'surrogate variable') if rank else 'no surrogate variable'} for a test of {primary}",
        facts=facts,
    )


AIM = Aim(
    name="detect",
    count=count_detected,
    describe=describe,
    models=("pca", "svd"),
    why_these_models="it rests on the singular values of the noise",
    whitens=True,
    # Retaining three quarters of each side brings BCV's threshold down to the edge of the noise.
    folds=(4, 4),
)
