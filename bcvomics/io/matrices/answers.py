"""A table of the letters chosen in a test, which `read` would set aside as text."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from ..documents.columns import table_records
from ..source.content import existing, naming, read_bytes, to_utf8
from ..source.notes import Notes
from ..tables.assemble import repeats_allowed


def read_answers(path: Path, n_items: int, encoding: str | None = None) -> AnnData:
    """Delimited text with a header and a row for each person. One column more than `n_items` holds their names."""
    source, notes = existing(path), Notes()
    with naming(source.name, notes), repeats_allowed():
        table = table_records(to_utf8(read_bytes(source), encoding, notes).decode(), None, notes)
        if table.shape[1] not in (n_items, n_items + 1):
            raise ValueError(
                f"There are {table.shape[1]:,} columns for a key of {n_items:,}; keep the items and at most one "
                "column of names before them."
            )
        people = table.iloc[:, 0] if table.shape[1] > n_items else table.index
        items = table.iloc[:, -n_items:]
        answers = items.replace(["NA", "N/A", "NaN", "."], "").to_numpy(dtype=object)
        obs, var = (pd.DataFrame(index=np.asarray(names, dtype=str)) for names in (people, items.columns))
        adata = AnnData(answers, obs, var)
    orientation = f"The file's rows are the {adata.n_obs:,} people, and its last {n_items:,} columns are the items."
    adata.uns["bcv_read"] = {"format": "answers", "orientation": orientation, **notes.publish(source.name)}
    return adata
