"""A whole analysis: from its description to calibrated masses, limits and plans."""
