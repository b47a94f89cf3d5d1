"""One look at the values before any rank is scored, for what is not data."""

from collections.abc import Iterator

from ..notices import Notice, remark
from ..plan.options import Options
from ..prepare.survey import Labels
from ..prepare.surveyed import Surveyed
from ..wording import either, say, use


def value_notices(data: Surveyed, options: Options, labels: Labels) -> Iterator[Notice]:
    """What the survey and the sample of rows show."""
    found = data.found
    if found.n_empty_rows:
        yield remark(
            "empty_rows",
            f"{found.n_empty_rows:,} of {data.source.shape[0]:,} rows have no nonzero value. They were kept.",
        )
    if found.constant.any():
        text = f"No variation in {labels.columns(found.constant)}. Nothing was dropped."
        yield remark("constant_columns", text, concerns=labels.names(found.constant))
    as_given = options.aim == "predict" and not options.whiten and data.source.transform.intercept is None
    counts = found.whole_numbers and found.low.min() >= 0 and found.high.max() > 10 and not found.constant.all()
    if as_given and options.model_name == "pca" and counts:
        recipes = either("bcv.pp.recipe_counts, or recipe_microarray", say(use(recipe="counts"), " or microarray"))
        yield remark(
            "raw_counts",
            "The values look like raw counts, whose noise grows with their mean, and PCA then overshoots. Normalise ",
            say("and log them first (", recipes, "), or pass ", use(whiten=True), "."),
        )
