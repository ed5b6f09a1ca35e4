"""Numba kernels on plain float64 arrays. Four-vectors are (px, py, pz, E), as in the paper."""
