"""The golden-JSON luminosity mask. coffea's own takes ten seconds to import in every worker."""

import hashlib

import numpy as np

from coffea_massfit.errors import InputError
from coffea_massfit.files.addresses import PathLike
from coffea_massfit.files.reading import read_json
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.pickling import pickled_by_name


@pickled_by_name
class LumiMask:
    def __init__(self, path: PathLike) -> None:
        content = read_json(path)
        try:
            ranges = [
                ((int(run) << 32) + int(first), (int(run) << 32) + int(last))
                for run, blocks in content.items()
                for first, last in blocks
            ]
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f'{path}: a luminosity mask looks like {{"run": [[first, last], ...]}}'
            ) from error
        self._bounds = np.sort(np.array(ranges, np.int64).reshape(-1, 2), axis=0)
        self.digest = hashlib.sha256(self._bounds.tobytes()).hexdigest()[:16]

    def __call__(self, run: Array, luminosity_block: Array) -> Array:
        key = (run.astype(np.int64) << 32) + luminosity_block.astype(np.int64)
        opened = np.searchsorted(self._bounds[:, 0], key, side="right")
        return np.asarray(opened > np.searchsorted(self._bounds[:, 1], key, side="left"))
