"""The number of groups into which the variables fall."""

from ...jobs.job import Factors
from ...matrix.source import Source
from ...plan.options import Options
from ...prepare.survey import Labels
from ...result import Result


def run(source: Source, options: Options, labels: Labels) -> Result:
    """Count the themes."""
    raise NotImplementedError


def factorize(source: Source, rank: int, options: Options, labels: Labels) -> Factors:
    """Fit that many themes to all of the data."""
    raise NotImplementedError
