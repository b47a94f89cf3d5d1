"""A reader for each format that says what its rows and columns are."""
