"""Writing the recipes' outputs, so that an interrupted run leaves no half-written file."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from anndata import AnnData

SHIPPED = Path(__file__).parents[1] / "bcvomics" / "datasets" / "data"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of ``path`` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        scratch = Path(folder) / path.name
        yield scratch
        scratch.replace(path)


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Save ``adata`` and say so."""
    with replacing(path) as scratch:
        adata.write_h5ad(scratch, compression="gzip")
    print(f"Wrote {path}: {adata.n_obs:,} x {adata.n_vars:,}")
