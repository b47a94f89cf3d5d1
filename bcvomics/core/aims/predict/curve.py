"""The held-out error curve that prediction and detection rest on: mend the matrix, fix the hold-outs, and score."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import curves
from ...checks import noise
from ...checks.profile import are_uncorrelated, check
from ...covariates import encode
from ...curves import Bulk
from ...design import Design, block_design, most_folds, require_able_to_skip_cells, speckled_design
from ...job import Job, Scorer, Scores, score_range, subsampled
from ...matrix.source import Source
from ...models import masked
from ...models.svd import whole
from ...models.svd.model import BlockScorer
from ...notices import Notice, alert, count, remark, some, use, without_repeats
from ...options import Options, instead
from ...prepare import dependent
from ...prepare.gaps import Gaps
from ...prepare.survey import Labels, Surveyed
from ...runtime.workers import Workers
from ..base import Curves, Run

_MANY_FOLDS = 10
# A partial list of eigenvalues is long enough if no greater share of it passes the edge of the noise.
_MOST_ABOVE = 0.6
_VALUES_FIRST = "Values that do not belong can do that, so settle the warning about them first."
_MODELS = {
    "pca": "principal components",
    "svd": "components of the singular value decomposition",
    "nmf": "components of a non-negative matrix factorization (Lee and Seung 1999)",
    "kmeans": "k-means clusters",
    "sdd": "terms of a semidiscrete decomposition",
}
_BCV = "bi-cross-validation (Owen and Perry 2009) on {}"
_HOLDOUTS = {
    "speckled": "cross-validation on {} of scattered cells (Wold 1978)",
    "balanced": f"{_BCV} of random rows and columns, sized as in Owen and Wang 2016",
    "explicit": f"{_BCV} that we specified",
}
_RULES = {
    "1se": "the smallest number whose held-out error was within one standard error of the minimum",
    "min": "the number with the least held-out error",
    "knee": "the knee of the held-out error curve",
}


@dataclass(frozen=True)
class Plan:
    """Surveyed data, its design, and the job that a model gets.

    If the rows sum to a constant, `shared_level` is the direction of the level that this took from each. The fits do
    not wait for `about_values`, which looks at the values when it is first called.
    """

    data: Surveyed
    options: Options
    design: Design
    job: Job
    about_values: Callable[[], list[Notice]]
    shared_level: np.ndarray | None

    @property
    def has_suspect_values(self) -> bool:
        """Whether something in the values needs action."""
        return any(notice.urgent for notice in self.about_values())

    @property
    def masked(self) -> bool:
        """Whether the hold-outs are scattered cells."""
        return self.design.folds == "speckled"

    @property
    def removes_row_levels(self) -> bool:
        """Whether the scorer takes a level of its own from each row."""
        return self.job.row_level is not None

    def without_row_levels(self) -> "Plan":
        """The plan in which rows that sum to a constant do no harm, if the scorer can see to that."""
        settings = self.options.settings
        plain = settings.residual == "I" and not (settings.rotate or self.masked or self.data.has_missing)
        if self.shared_level is None or not plain or self.options.holdouts is not None:
            return self
        return replace(self, job=replace(self.job, row_level=self.shared_level))

    def scorer(self) -> Scorer:
        """The function from ranks to errors."""
        model, job = self.options.model, self.job
        if self.masked and model.speckled is not None:
            return masked.scorer(model.speckled, job, self.design.n_repeats)
        return model.scorer(job)

    def spectrum(self, scorer: Scorer) -> Bulk:
        """That of the whole matrix as the model sees it."""
        source, centred, found = self.data.without_gaps(self.job.source), self.job.settings.centred, self.data.found
        total = scorer.total if isinstance(scorer, BlockScorer) else None
        # Centring, columns that do not vary and rows that sum to a constant force some values to zero.
        n_rows = source.shape[0] - (source.transform.n_effects if centred else 0)
        varying = ~found.constant if centred else found.nonzero > 0
        shape, observed = (max(n_rows, 1), max(int(varying.sum()) - self.removes_row_levels, 1)), None
        if self.data.has_missing:
            by_row = Gaps.of(self.data.sample.block).n_observed()[0] / source.shape[1]
            observed = (by_row, 1 - found.missing[varying] / source.shape[0])
        for values, unlisted in whole.eigenvalues(source, self.job.workers, total, centred=centred):
            bulk = Bulk(values[: min(shape)], shape, unlisted, observed)
            if bulk.above_the_edge() <= _MOST_ABOVE * len(values):
                break
        return bulk


class _Designed(NamedTuple):
    data: Surveyed
    options: Options
    design: Design
    workers: Workers


def prepare(source: Source, run: Run) -> Plan:
    """The plan of a run."""
    labels = run.labels
    given = _designed(source, run.options, labels)
    relations = dependent.examine(given.data, centred=run.options.settings.centred)
    totals = () if labels.are_documents else noise.total_alerts(relations, labels)
    about_values = cache(lambda: without_repeats([*totals, *check(given.data, given.options, labels)]))
    data, options, design, workers = _with_independent_rows(given, run)
    if data.has_missing:
        run.notices.append(_gaps_notice(data, options, labels, scattered=design.folds == "speckled"))
        run.methods.append("Missing values were not scored.")
    seen = data.for_fitting(options.settings, workers, whiten=options.whiten)
    if options.whiten or source.transform.intercept is not None:
        run.methods.append("Each row and column was divided by an estimate of its noise level.")
    if options.settings.rotate:
        run.methods.append("The rows and columns were rotated at random.")
    job = Job(seen, design.holdouts, options.settings, workers, data.has_missing, options.highest_rank is None)
    if design.folds == "balanced":
        job = subsampled(job, is_linear=options.model.is_linear)
        if (shape := job.source.shape) != seen.shape:
            part = f"{shape[0]:,} of the rows" if shape[0] < seen.shape[0] else f"{shape[1]:,} of the columns"
            run.methods.append(text := f"The hold-outs were scored on {part}, drawn at random.")
            run.notices.append(remark("sampled", text))
    return Plan(data, options, design, job, about_values, relations.shared_level)


def _with_independent_rows(given: _Designed, run: Run) -> _Designed:
    """Count repeated rows once, or take centred groups as a covariate."""
    data, options, source, labels, mended = given.data, given.options, given.data.source, run.labels, given
    if not options.model.can_whiten or data.found.constant.all():
        return given
    can_change = options.holdouts is None and source.transform.covariates is None
    # The user's folds or ranks may not fit in what is left. The notice then gives the remedy.
    if (repeats := dependent.repeated(data, options.workers)) is not None:
        with suppress(ValueError):
            mended = _designed(source.rows(np.flatnonzero(~repeats)), options, labels) if can_change else given
        run.note_copies(repeats, mended=mended is not given)
    elif (groups := dependent.centred_groups(data, labels, options.workers)) is not None:
        if can_change and options.folds != "speckled":
            with suppress(ValueError):
                design = encode(pd.DataFrame({"group": pd.Categorical(groups.codes)})).design
                mended = _designed(source.changed(covariates=design), options.centred(), labels)
                run.methods.append(f"The rows summed to zero in {design.shape[1]:,} groups, which became a covariate.")
        run.notices.append(noise.centred_groups_alert(groups, mended=mended is not given))
    return mended


def _designed(source: Source, options: Options, labels: Labels) -> _Designed:
    """What is too large is refused before any of it is read."""
    model = options.model
    # With folds="auto" the values decide the design, and data in memory is quick to look at first.
    looks_first = options.folds == "auto" and options.holdouts is None and source.in_memory
    data, scattered = options.surveyed(source, labels) if looks_first else None, options.folds == "speckled"
    if data is not None and data.has_missing:
        scattered = (data.suits_masked_fit or model.speckled is None) and source.groups is None
    if scattered:
        design = speckled_design(source.shape, options)
        workers = masked.check_resources(
            source, int(design.ranks[-1]), design.n_repeats, options.workers, lists_gaps=not model.is_linear
        )
    else:
        design = block_design(source, options)
        workers = model.check_resources(
            Job(source, design.holdouts, options.settings, options.workers), int(design.ranks[-1])
        )
    data = data or options.surveyed(source, labels)
    if data.has_missing:
        require_able_to_skip_cells(options, data.about_gaps(labels))
    return _Designed(data, options, design, workers)


def _gaps_notice(data: Surveyed, options: Options, labels: Labels, *, scattered: bool) -> Notice:
    """It needs action unless the user chose the hold-outs for it."""
    if scattered:
        text = 'They were skipped. Single values were held out in place of blocks (folds="speckled").'
    else:
        text = "They were not scored. For the fits, they were estimated from the training data only."
    if Gaps.of(data.sample.block).are_in_blocks():
        text += (
            " The gaps come in blocks: many rows lack the same columns, as after a skipped page or a panel that was "
            "not run. That can hide a faint component, or add one where few rows link the blocks."
        )
    concerns = tuple(map(str, labels.names(data.found.missing)))
    return Notice("missing_values", data.about_gaps(labels) + text, concerns, urgent=options.folds != "speckled")


@dataclass(frozen=True)
class Scored:
    """The ranks that were tried, their errors, and each rule's choice."""

    plan: Plan
    scorer: Scorer
    ranks: np.ndarray
    scores: Scores
    choices: curves.Choices

    @classmethod
    def of(cls, plan: Plan, scorer: Scorer | None = None) -> "Scored":
        """Score the design's ranks, and more of them while the minimum lies near the end."""
        scorer, design = scorer or plan.scorer(), plan.design
        stops_early = plan.options.model.stops_early and plan.job.has_default_range and not plan.masked
        found = score_range(
            scorer, design.ranks, design.ceiling, _storage_rounding(plan), plan.job, stops_early=stops_early
        )
        return cls(plan, scorer, *found)

    def completed(self) -> "Scored":
        """The curve with the design's spare hold-outs too."""
        design = self.plan.design
        if not design.spare:
            return self
        plan = replace(self.plan, job=replace(self.plan.job, holdouts=[*design.holdouts, *design.spare]))
        if not isinstance(self.scorer, BlockScorer):
            return self.of(plan)
        self.scorer.holdouts.extend(design.spare)
        return self.of(plan, self.scorer)

    @property
    def rank(self) -> int:
        """The choice of the run's rule."""
        return self.choices.by_rule[self.plan.options.rule]

    @property
    def is_still_falling(self) -> bool:
        """Whether the minimum lies near the end of the range."""
        return curves.near_the_edge(self.ranks, self.choices.by_rule["min"])

    @property
    def is_least_at_the_end(self) -> bool:
        """Whether the minimum is the largest of several ranks."""
        return len(self.ranks) > 1 and self.choices.by_rule["min"] == self.ranks[-1]

    def at_most(self, rank: int) -> int:
        """The highest rank tried that is no more than this."""
        return int(self.ranks[self.ranks <= rank].max(initial=self.ranks[0]))

    def alerts_on(self, rank: int, why_zero: str) -> Iterator[Notice]:
        """A choice of 0, or a minimum at the largest rank, needs action."""
        plan, options, last = self.plan, self.plan.options, self.ranks[-1]
        if rank == 0 and len(self.ranks) > 1:
            yield alert(
                "rank_zero",
                f"The chosen rank is 0. {_cause_of_zero(plan) or why_zero} In Python, do not pass 0 on as n_pcs: "
                "scanpy takes that to mean all of .X.",
            )
        elif self.is_least_at_the_end and options.rule != "knee":
            (m, n), groups = plan.data.source.shape, plan.data.source.groups
            if last < plan.design.limit:
                remedy = f"Raise max_rank (the limit is {plan.design.limit})"
            elif (folds := (min(_MANY_FOLDS, most_folds(m, groups)), min(_MANY_FOLDS, n))) != plan.design.folds:
                remedy = f"The training data is too small for a higher one. Train on more of it with {use(folds=folds)}"
            else:
                remedy = "The matrix is too small for a higher one. Gather more data"
            if options.model.can_whiten and not options.whiten:
                remedy += "; try whiten=True in case the noise is uneven"
            yield alert(
                "end_of_range",
                f"The held-out error is least at {last}, the largest rank tried, so the best rank may be higher. "
                + (_VALUES_FIRST if plan.has_suspect_values else f"{remedy}; or {self.broad_structure()}"),
            )

    def broad_structure(self) -> str:
        """What to do about a curve that goes on falling."""
        options, knee = self.plan.options, self.choices.by_rule["knee"]
        if options.model_name not in ("pca", "nmf"):
            return f'take the knee, where the curve bends, at {knee} (rule="knee").'
        asked = f"groups of variables, with {instead(options, 'themes')}"
        if options.model_name == "nmf":
            asked = f"topics, with {instead(options, 'themes')}, or of sources, with {instead(options, 'sources')}"
        return f"ask for the number of {asked}. The curve's knee is at {knee}."

    def record(self, run: Run, rank: int, capped: str = "") -> Curves:
        """Tell the run how `rank` was reached. `capped` is any further test that the components had to pass."""
        plan, scores, design, options = self.plan, self.scores, self.plan.design, self.plan.options
        how = _HOLDOUTS.get(str(design.folds), f"{_BCV} from {design.folds[0]} x {design.folds[1]} folds")
        run.methods.insert(
            0,
            f"In the {run.matrix(plan.data.source.shape)}, we chose the number of {_MODELS[options.model_name]} by "
            f"{how.format(count(len(scores.held), 'hold-out'))}, trying {self.ranks[0]} to {self.ranks[-1]}.",
        )
        if plan.removes_row_levels:
            run.methods.append("The rows summed to a constant, so each one's level was removed within each hold-out.")
        if not options.settings.loss.is_quadratic:
            run.methods.append("The error was the Kullback-Leibler divergence.")
        by_the_rule = _RULES[options.rule] + f" ({self.rank})" * (rank < self.rank)
        run.methods.append(f"We took {by_the_rule}{capped}, which gave {rank}.")
        run.notices[:0] = plan.about_values()
        if plan.shared_level is not None:
            run.notices.extend(noise.constant_sum_notices(plan.data, mended=plan.removes_row_levels))
        if not scores.converged.all():
            run.notices.append(_unconverged(self.ranks, scores.converged))
        train = scores.n_train @ scores.train / scores.n_train.sum()
        return Curves(self.ranks, self.choices, scores.held, train, scores.converged, design.folds, design.n_repeats)


def _storage_rounding(plan: Plan) -> float:
    """The squared error of merely storing the values: an exactly low-rank float32 matrix has this much noise."""
    data, options = plan.data, plan.options
    dtype = data.source.reader.dtype
    if dtype.kind != "f" or options.whiten or not options.settings.loss.is_quadratic:
        return 0.0
    return float(np.finfo(dtype).eps) ** 2 * data.found.squares / np.prod(data.source.shape, dtype=float)


def _cause_of_zero(plan: Plan) -> str:
    if plan.data.found.constant.all():
        return "Nothing varies: every column is constant. Check the layer and the preprocessing."
    if plan.options.model.centred and are_uncorrelated(plan.data):
        return (
            "The columns are uncorrelated, as PCA scores are by construction, so none can predict another. Rank the "
            "genes or variables that they came from."
        )
    return _VALUES_FIRST if plan.has_suspect_values else ""


def _unconverged(ranks: np.ndarray, converged: np.ndarray) -> Notice:
    failed = [
        f"rank {rank} (hold-out {some(np.flatnonzero(~column).tolist())})"
        for rank, column in zip(ranks, converged.T, strict=True)
        if not column.all()
    ]
    listed = "; ".join(failed if len(failed) <= 6 else [*failed[:6], "..."])
    return alert(
        "not_converged",
        f"{np.sum(~converged)} of {converged.size} fits did not converge: {listed}. The result's .converged lists "
        "them all. Their errors may be a little off, which matters only near the chosen rank; a lower max_rank avoids "
        "the hardest fits.",
    )
