"""NMF of tf-idf weights: the topics of a corpus."""
