"""One run, from start to end. The aim does the work."""

from contextlib import closing

from .aims import predict, themes
from .matrix.source import Source
from .notices import announce, logger
from .plan.design import require_splittable
from .plan.options import Options
from .prepare.survey import Labels
from .result import Result
from .runtime.workers import one_blas_thread

_AIMS = {"predict": predict.run, "themes": themes.run, "detect": predict.run}


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Choose the rank of `source`, and warn of what needs action."""
    require_splittable(source.shape)
    logger.info("Scoring %s on %d observations (rows) x %d variables (columns)", options.model_name, *source.shape)
    with one_blas_thread(), closing(source.reader):
        result = _AIMS[options.aim](source, options, labels)
    announce(result.notices)
    return result
