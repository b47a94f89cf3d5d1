"""Prepare a run of prediction or detection: survey the values, mend dependent noise, and fix the hold-outs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..advice import dependence
from ..advice.gaps import gaps_notice
from ..advice.values import value_notices
from ..job import Job, thinned
from ..matrix.source import Source
from ..models import masked
from ..notices import Notice, remark, without_repeats
from ..plan.covariates import encode
from ..plan.design import Design, block_design, require_able_to_skip_cells, speckled_design
from ..plan.options import Options
from ..prepare import dependent
from ..prepare.survey import Labels, Surveyed
from ..runtime.workers import Workers


@dataclass(frozen=True)
class Plan:
    """Surveyed data, its design, and the job that a model gets. `shape` is that of the user's matrix.

    If the rows sum to a constant, `shared_level` is the direction of the level that this took from each. The fits do
    not wait for `about_values`, which looks at the values when it is first called.
    """

    data: Surveyed
    options: Options
    design: Design
    job: Job
    shape: tuple[int, int]
    about_values: Callable[[], list[Notice]]
    about_design: list[Notice]
    shared_level: np.ndarray | None

    @property
    def notices(self) -> list[Notice]:
        """What there is to say before any rank is scored."""
        return self.about_values() + self.about_design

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


class _Vetted(NamedTuple):
    data: Surveyed
    options: Options
    design: Design
    workers: Workers


def prepare(source: Source, options: Options, labels: Labels) -> Plan:
    """The plan of a run, with what there is to say about the data."""
    given = _vetted(source, options, labels)
    relations = dependent.examine(given.data, centred=options.settings.centred)
    totals = () if labels.are_documents else dependence.total_alerts(relations, labels)
    about_values = cache(lambda: without_repeats([*totals, *value_notices(given.data, given.options, labels)]))
    (data, options, design, workers), notices = _with_independent_rows(given, labels)
    if data.has_missing:
        notices.append(gaps_notice(data, options, labels, scattered=design.folds == "speckled"))
    seen = data.for_fitting(options.settings, workers, whiten=options.whiten)
    default_range = options.max_rank is None and options.ranks is None
    job = Job(seen, design.holdouts, options.settings, workers, data.has_missing, default_range)
    if design.folds == "balanced" and not options.model.is_linear:
        job = thinned(job)
        if (shape := job.source.shape) != seen.shape:
            part = f"{shape[0]:,} of the rows" if shape[0] < seen.shape[0] else f"{shape[1]:,} of the columns"
            notices.append(remark("sampled", f"The hold-outs were scored on {part}, drawn at random."))
    return Plan(data, options, design, job, source.shape, about_values, notices, relations.shared_level)


def _with_independent_rows(given: _Vetted, labels: Labels) -> tuple[_Vetted, list[Notice]]:
    """Count repeated rows once, or take centred groups as a covariate."""
    data, options, source, mended = given.data, given.options, given.data.source, given
    if not options.model.can_whiten or data.found.constant.all():
        return given, []
    can_change = options.holdouts is None and source.transform.covariates is None
    # The user's folds or ranks may not fit in what is left. The notice then gives the remedy.
    if (repeats := dependent.repeated(data, options.workers)) is not None:
        with suppress(ValueError):
            mended = _vetted(source.rows(np.flatnonzero(~repeats)), options, labels) if can_change else given
        return mended, [dependence.repeats_alert(repeats, labels, mended=mended is not given)]
    if (groups := dependent.centred_groups(data, labels, options.workers)) is not None:
        if can_change and options.folds != "speckled":
            with suppress(ValueError):
                design = encode(pd.DataFrame({"group": pd.Categorical(groups.codes)})).design
                mended = _vetted(source.changed(covariates=design), options.centred(), labels)
        return mended, [dependence.centred_groups_alert(groups, mended=mended is not given)]
    return given, []


def _vetted(source: Source, options: Options, labels: Labels) -> _Vetted:
    """What is too large is refused before any of it is read."""
    model = options.model
    # With folds="auto" the values decide the design, and data in memory is quick to look at first.
    looks_first = options.folds == "auto" and options.holdouts is None and source.in_memory
    data, scattered = options.surveyed(source, labels) if looks_first else None, options.folds == "speckled"
    if data is not None and data.has_missing:
        scattered = (data.suits_masked_fit or not model.takes_gaps) and source.groups is None
    if scattered:
        design = speckled_design(source.shape, options)
        workers = masked.vet(source, int(design.ranks[-1]), design.n_repeats, options.workers)
    else:
        design = block_design(source, options)
        workers = model.vet(Job(source, design.holdouts, options.settings, options.workers), int(design.ranks[-1]))
    data = data or options.surveyed(source, labels)
    if data.has_missing:
        require_able_to_skip_cells(options, facts := data.about_gaps(labels))
        if not scattered and not model.takes_gaps:
            remedy = 'This model\'s held-out blocks need every cell. Use folds="speckled".'
            raise ValueError(facts + remedy)
    return _Vetted(data, options, design, workers)
