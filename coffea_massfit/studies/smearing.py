"""The paper's model of a detector."""

from dataclasses import replace

import numpy as np

from coffea_massfit.sample.accumulator import Sample, columns_of, history_of, recipe_of
from coffea_massfit.sample.building.resolutions import scale_covariance
from coffea_massfit.sample.records.cutflow import Cutflow
from coffea_massfit.settings.detector import Detector
from coffea_massfit.toys.phase_space import MIN_SCALE


def smear(sample: Sample, resolution: float, *, seed: int = 0) -> Sample:
    """A parton-level sample with each object and the MET scaled by its own N(1, ``resolution``).

    Args:
        sample: Without any smearing.
        resolution: A fraction; the paper uses 0.05 and 0.1.
        seed: The same one gives the same events.
    """
    detector = Detector.uniform(resolution, parent_width=sample.detector.parent_width)
    columns, rng = columns_of(sample), np.random.default_rng(seed)
    scales = np.maximum(rng.normal(1, resolution, (len(columns), columns.p4.shape[1] + 1)), MIN_SCALE)
    met = columns.met * scales[:, :1]
    columns = replace(
        columns,
        p4=columns.p4 * scales[:, 1:, None],
        resolution=resolution * columns.is_filled.astype(float),
        met=met,
        met_covariance=scale_covariance(met, resolution),
    )
    history = replace(history_of(sample), cutflow=Cutflow())
    return Sample(columns.solved(), recipe_of(sample).replace(detector=detector), history)
