"""The table of models."""

from .base import Fit, Model
from .kmeans import KMEANS
from .nmf.model import NMF
from .scales.fit import Scales
from .sdd import SDD
from .sources.fit import Sources
from .svd.model import PCA, SVD
from .topics.fit import Topics

MODELS: dict[str, Model] = {"pca": PCA, "svd": SVD, "nmf": NMF, "kmeans": KMEANS, "sdd": SDD}
# What is fitted in a model's place, under the aims that prepare the data in their own way.
OWN_FITS: dict[tuple[str, str], type[Scales | Topics | Sources]] = {
    ("pca", "themes"): Scales,
    ("nmf", "themes"): Topics,
    ("nmf", "sources"): Sources,
}


def kind_of_fit(model: str, aim: str) -> type[Fit]:
    """The class of the fit that this model gives under this aim."""
    return OWN_FITS.get((model, aim), MODELS[model].fit)
