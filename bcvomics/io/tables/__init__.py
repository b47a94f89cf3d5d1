"""From delimited text to a matrix: records, layout, cells, the role of each column, an AnnData."""
