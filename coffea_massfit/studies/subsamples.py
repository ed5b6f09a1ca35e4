"""Small samples out of a large simulated one."""

from collections.abc import Iterator

import numpy as np

from coffea_massfit.errors import FitError
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.resources import require_count
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.sample.positive_weights import with_positive_weights


def draw_rows(usable: Array, size: int, n_samples: int | None, seed: int) -> Iterator[Array]:
    """Disjoint samples of the ``usable`` events in file order; if more are asked for, of fresh shuffles."""
    order, rng = np.flatnonzero(usable), np.random.default_rng(seed)
    per_pass = len(order) // require_count(size, "size")
    if per_pass == 0:
        raise FitError(f"samples of {size} events cannot be drawn from {len(order)}")
    for k in range(per_pass if n_samples is None else require_count(n_samples, "n_samples")):
        if k and k % per_pass == 0:
            order = rng.permutation(np.flatnonzero(usable))
        yield order[k % per_pass * size :][:size]


def usable_weights(sample: Sample, use_weights: bool) -> tuple[Sample, Array]:
    """A sample that can be fitted, and the weights that its fits will see."""
    sample = with_positive_weights(sample) if use_weights else sample
    return sample, sample.column("weight") if use_weights else np.ones(len(sample))
