"""The parameters that every aim records."""

from typing import Any

import numpy as np

from ..plan.options import Options


def resolved_params(
    shape: tuple[int, int], options: Options, ranks: np.ndarray, folds: str | tuple[int, int], n_repeats: int
) -> dict[str, Any]:
    """The options as they ran, in types that `.uns` can store."""
    settings = options.settings
    return {
        "model": options.model_name,
        "aim": options.aim,
        "max_rank": int(ranks[-1]),
        "folds": folds if isinstance(folds, str) else list(folds),
        "n_repeats": n_repeats,
        "rule": options.rule,
        "residual": settings.residual,
        "loss": settings.loss,
        "whiten": options.whiten,
        "rotate": settings.rotate,
        "random_state": settings.seed,
        "shape": [int(length) for length in shape],
    }
