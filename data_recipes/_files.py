"""Writing the recipes' outputs, so that an interrupted run leaves no half-written file."""

from pathlib import Path

from anndata import AnnData

from bcvomics.io.output import atomic_path

SHIPPED = Path(__file__).parents[1] / "bcvomics" / "datasets" / "data"


def write_h5ad(adata: AnnData, path: Path) -> None:
    """Save ``adata`` and say so."""
    with atomic_path(path) as scratch:
        adata.write_h5ad(scratch, compression="gzip")
    print(f"Wrote {path}: {adata.n_obs:,} x {adata.n_vars:,}")
