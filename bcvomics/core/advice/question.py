"""Point to the aim that answers the question which this kind of data usually raises."""

from collections.abc import Iterable, Iterator

from ..notices import Notice, remark
from ..plan.options import Options
from ..prepare.survey import Surveyed

_KIND = "other_aim"
_MOST_ITEMS, _MOST_STEPS = 500, 10


def for_ratings(data: Surveyed, options: Options) -> Iterator[Notice]:
    """For columns on one scale, if they are whole numbers, few, and fewer than the rows."""
    found, (m, n) = data.found, data.source.shape
    are_answers = found.whole_numbers and found.high.max() - found.low.min() <= _MOST_STEPS and n < min(m, _MOST_ITEMS)
    if are_answers and _could_count_themes(options) and data.source.transform.intercept is None:
        call = 'aim="themes"' if options.model_name == "pca" else 'model="pca", aim="themes"'
        yield remark(_KIND, f"These look like answers to a questionnaire. To count its scales, use {call}.")


def for_documents(options: Options) -> Iterator[Notice]:
    """For rows that are known to be documents."""
    if _could_count_themes(options):
        yield remark(_KIND, 'These are documents. To count their topics, use model="nmf", aim="themes".')


def put_first(notices: Iterable[Notice]) -> list[Notice]:
    """The notices, led by the first such remark and without any other."""
    notices = list(notices)
    return [each for each in notices if each.kind == _KIND][:1] + [each for each in notices if each.kind != _KIND]


def _could_count_themes(options: Options) -> bool:
    """Whoever sets an option of prediction means to predict."""
    settings = options.settings
    is_plain = options.folds == "auto" and options.holdouts is None and options.rule != "knee"
    is_plain &= not (options.whiten_given or settings.rotate) and settings.loss == "frobenius"
    return is_plain and options.aim in ("predict", "detect") and settings.residual == options.model.residuals[0]
