"""The table of models."""

from . import nmf, svd
from .base import Model

MODELS: dict[str, Model] = {
    "pca": svd.PCA,
    "svd": svd.SVD,
    "nmf": nmf.NMF,
}
