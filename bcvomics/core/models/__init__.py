"""The models, and the table of them."""

from .base import Model
from .kmeans import KMEANS
from .nmf.model import NMF
from .sdd import SDD
from .svd.model import PCA, SVD

MODELS: dict[str, Model] = {"pca": PCA, "svd": SVD, "nmf": NMF, "kmeans": KMEANS, "sdd": SDD}
