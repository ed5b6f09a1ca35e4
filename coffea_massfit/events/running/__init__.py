"""Running a selection over many files."""
