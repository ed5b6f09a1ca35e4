"""From a sample to masses: the costs, the constraints, the blind search and the result."""
