"""From samples and options to the checked description of an analysis, and the function to minimise."""
