"""Which of a file's branches mean what."""
