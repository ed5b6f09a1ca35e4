"""Components of the likelihood that hold no signal."""
