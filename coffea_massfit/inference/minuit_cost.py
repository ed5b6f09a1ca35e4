"""Our costs in iminuit's own form, for users who build their own fit."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from iminuit.cost import Cost as MinuitCost

from coffea_massfit.inference.search.searching import search
from coffea_massfit.inference.setup.building import build_model, distinct_events
from coffea_massfit.inference.setup.methods import has_likelihood
from coffea_massfit.inference.setup.options import Options
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.backgrounds.simulated import Background
from coffea_massfit.model.decays.spins import Spin
from coffea_massfit.model.objective import Objective
from coffea_massfit.sample.accumulator import Sample
from coffea_massfit.settings.detector import Detector


class _CostFunction(MinuitCost):  # type: ignore[misc]
    def __init__(self, model: Objective) -> None:
        self._model = model
        limits = dict.fromkeys(model.parameters.coordinates.names, (0.0, np.inf))
        super().__init__(
            limits | {other.name: (other.low, other.high) for other in model.parameters.others}, 0
        )

    def _value(self, masses: Array) -> float:
        return self._model.at_masses(masses)

    def _grad(self, masses: Array) -> Array:
        raise NotImplementedError("this cost has no analytic gradient")

    def _has_grad(self) -> bool:
        return False

    def _ndata(self) -> float:
        return np.inf


def cost_function(
    sample: Sample,
    method: str | None = None,
    *,
    constraints: Iterable[Any] = (),
    identical: bool = True,
    tie: Iterable[str] = (),
    combinations: str = "best",
    cap: float | None = None,
    constraint_scale: float = 1.0,
    use_weights: bool = True,
    hypothesis: str = "cascade",
    backgrounds: Iterable[Background] = (),
    uncertainties: Mapping[str, float] | None = None,
    spin: Spin = None,
    detector: Detector | None = None,
) -> Any:
    """The cost that ``fit`` minimises, as an iminuit cost function that adds to others with ``+``.

    It is −2 ln L, χ² or ξ², so its ``errordef`` is 1. Its parameters are the masses in GeV by name,
    and then those of ``Result.parameters``.

    Args:
        sample: The events.
        method: As for ``fit``.
        constraints: As for ``fit``.
        identical: As for ``fit``.
        tie: As for ``fit``.
        combinations: As for ``fit``.
        cap: As for ``fit``, but ξ² has none by default. A result's provenance holds the one it used.
        constraint_scale: The cost that counts as one unit of a constraint's χ².
        use_weights: As for ``fit``.
        hypothesis: As for ``fit``.
        backgrounds: As for ``fit``.
        uncertainties: As for ``fit``.
        spin: As for ``fit``.
        detector: As for ``fit``.
    """
    tie = (tie,) if isinstance(tie, str) else tuple(tie)
    options = Options(
        method,
        hypothesis,
        identical,
        tie,
        combinations,
        cap,
        None,
        None,
        tuple(backgrounds),
        uncertainties,
        use_weights,
        spin=spin,
        detector=detector,
    )
    model = build_model(distinct_events(sample)[0], options, constraints).changed(
        constraint_scale=constraint_scale
    )
    # A search can change the likelihood in the light of the masses that it finds.
    return _CostFunction(search(model, scale=constraint_scale)[0] if has_likelihood(model) else model)
