"""The table of models."""

from .base import Model
from .fit import Fit
from .kmeans.model import KMEANS
from .nmf.model import NMF
from .scales.fit import Scales
from .sdd.model import SDD
from .svd.model import PCA, SVD
from .topics.fit import Topics

MODELS: dict[str, Model] = {"pca": PCA, "svd": SVD, "nmf": NMF, "kmeans": KMEANS, "sdd": SDD}
# What is fitted in their place when the aim is themes.
THEME_MODELS: dict[str, type[Scales] | type[Topics]] = {"pca": Scales, "nmf": Topics}


def kind_of_fit(model: str, aim: str) -> type[Fit]:
    """The class of the fit that this model gives under this aim."""
    return THEME_MODELS[model] if aim == "themes" else MODELS[model].fit
