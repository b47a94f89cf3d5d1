"""The sources that are mixed in the rows: tissues, signatures, spectra or gene programs."""
