"""The table of models."""

from . import kmeans, nmf, sdd, svd
from .base import Model

MODELS: dict[str, Model] = {
    "pca": svd.PCA,
    "svd": svd.SVD,
    "nmf": nmf.NMF,
    "kmeans": kmeans.KMEANS,
    "sdd": sdd.SDD,
}
