"""What the aims that choose their own scaling and hold-outs refuse."""

from ..matrix.source import Source
from ..models.table import OWN_FITS
from ..notices import named, use
from .options import Options

_MODELS = {
    "themes": 'It finds the scales of a questionnaire with model="pca", and the topics of a corpus with model="nmf".',
    "sources": 'Sources are non-negative, so use model="nmf".',
}
# For each aim, why an option has no meaning under it.
_REASONS = {
    "themes": {
        **dict.fromkeys(("folds", "holdouts"), "it holds out random halves of the rows"),
        "whiten": "it weights counts by tf-idf, and standardises answers, itself",
        "rotate": "a random rotation mixes the variables that it is to group",
        **dict.fromkeys(("loss", "residual"), "it scores a grouping, and predicts no values"),
        "rule": "its curve has a peak, and no knee",
    },
    "sources": {
        **dict.fromkeys(("folds", "holdouts", "residual"), "it chooses its own hold-outs"),
        "whiten": "it weights the values itself",
        "rotate": "a random rotation makes values negative",
        "rule": "it looks for the drop in strength after the last source",
    },
}


def require_suitable(source: Source, options: Options) -> None:
    """Refuse the models and options that have a meaning only for prediction."""
    aim, reasons = use(aim=options.aim), _REASONS[options.aim]
    if (options.model_name, options.aim) not in OWN_FITS:
        raise ValueError(f"{aim} cannot apply to {use(model=options.model_name)}. {_MODELS[options.aim]}")
    for option in in_the_way(options, options.aim):
        raise ValueError(
            f'{named(option)} cannot apply to {aim}: {reasons[option]}. Leave it out, or use aim="predict".'
        )
    if source.transform.intercept is not None:
        raise ValueError(
            f"This matrix is whitened, which does not suit {aim}: {reasons['whiten']}. Name the original with `layer`."
        )


def in_the_way(options: Options, aim: str) -> list[str]:
    """The options of this run that the aim would refuse."""
    settings = options.settings
    is_set = {
        "folds": options.folds != "auto",
        "holdouts": options.holdouts is not None,
        "residual": settings.residual != options.model.residuals[0],
        "loss": settings.loss != "frobenius",
        "whiten": options.whiten_given and options.whiten,
        "rotate": settings.rotate,
        "rule": options.rule == "knee",
    }
    return [option for option in is_set if is_set[option] and option in _REASONS[aim]]


def instead(options: Options, **changes: str) -> str:
    """The options that lead from this run to another aim, with any that must go."""
    others = " and ".join(map(named, in_the_way(options, changes["aim"])))
    return f"{use(**changes)}" + (" and without " + others if others else "")
