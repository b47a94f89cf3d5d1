"""First step of every reader: from a path to clean text, and the notes that are taken on the way."""
