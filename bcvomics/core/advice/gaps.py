"""Missing values, and how they are handled."""

from ..notices import Notice
from ..plan.options import Options
from ..prepare.gaps import Gaps
from ..prepare.survey import Labels, Surveyed


def gaps_notice(data: Surveyed, options: Options, labels: Labels, *, scattered: bool) -> Notice:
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
