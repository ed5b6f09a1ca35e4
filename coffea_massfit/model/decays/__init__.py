"""The hypotheses about the decay, one to a file, with their angles and their dilepton spectrum."""
