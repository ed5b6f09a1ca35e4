"""Names, sentences and tables."""
