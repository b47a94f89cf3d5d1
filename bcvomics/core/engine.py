"""One run, from start to end. The aim does the work."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from .advice.question import put_first
from .aims import detect, predict, sources, themes
from .matrix.source import Source
from .notices import announce, logger
from .plan.covariates import removed_from
from .plan.design import require_splittable
from .plan.groups import require_separable
from .plan.options import Options
from .prepare.survey import Labels
from .result import Result, with_notices
from .runtime.workers import one_blas_thread

_AIMS = {"predict": predict.run, "themes": themes.run, "detect": detect.run, "sources": sources.run}


def run(source: Source, options: Options, labels: Labels, covariates: Any = None) -> Result:
    """Choose the rank of `source`, and warn of what needs action."""
    result = quietly(source, options, labels, covariates)
    announce(result.notices)
    return result


def quietly(source: Source, options: Options, labels: Labels, covariates: Any = None) -> Result:
    """Choose the rank of `source`, less the effects of any covariates, and leave the notices in the result."""
    require_splittable(source.shape)
    require_separable(source, options)
    logger.info("Scoring %s on %d observations (rows) x %d variables (columns)", options.model_name, *source.shape)
    with one_blas_thread(), closing(source.reader):
        source, options, removed = removed_from(source, options, covariates)
        result = _AIMS[options.aim](source, options, labels)
    result = with_notices(result, put_first(result.notices))
    if source.groups is not None:
        result = replace(result, params=result.params | {"n_groups": int(source.groups.max()) + 1})
    if removed is None:
        return result
    result = replace(result, params=result.params | {"covariates": removed.terms.names})
    return with_notices(result, [*result.notices, *removed.notices])
