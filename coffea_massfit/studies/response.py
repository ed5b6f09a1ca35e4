"""Measuring the jet response on simulation."""

from collections.abc import Sequence

import numpy as np

from coffea_massfit.inference.search.minimisers import error_axes, migrad
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.model.objective import Objective, has_likelihood
from coffea_massfit.settings.jet_response import JetResponse

_LEAST_EVENTS, _MOST_EVENTS = 200, 1500
_PRIOR = np.array([1, 1, 0.1, 0.1, 0.2, 0.7, 0.7, 0.7])  # keeps the three Gaussians from trading places
_WIDEST = 0.8
_LEAST_GAIN = 15.5  # in −2 ln L, which chance gives eight parameters once in twenty times


def measure_response(models: Sequence[Objective], truths: Sequence[Array]) -> tuple[JetResponse, list[str]]:
    """The response that makes the events likeliest at their true masses, and a note if it cannot be had."""
    usual, size = models[0].cost.setup.recipe.detector.jet_response, sum(m.cost.weights.sum() for m in models)
    likelihoods = [model.cost for model in models if has_likelihood(model)]
    if not likelihoods:
        return usual, []
    if size < _LEAST_EVENTS - 0.5:
        return usual, [
            f"The calibration's {size:.0f} simulated events are too few to measure the jet response, so it "
            f"left the default. Simulate at least {_LEAST_EVENTS}."
        ]
    costs = [cost.part(_MOST_EVENTS) for cost in likelihoods]
    values = [model.parameters.completed(truth[None])[0] for model, truth in zip(models, truths)]
    log_odds = np.log(np.add(usual.fractions, 1e-3))
    centre = np.concatenate(
        [log_odds[1:] - log_odds[0], usual.means, np.log(np.maximum(usual.widths, 0.003))]
    )

    def response(steps: Array) -> JetResponse:
        numbers = centre + _PRIOR * steps.clip(-4, 4)
        odds = np.exp([0, *numbers[:2]])
        widths = np.minimum(np.exp(numbers[5:]), _WIDEST)
        return JetResponse(
            fractions=(odds / odds.sum()).tolist(), means=numbers[2:5].tolist(), widths=widths.tolist()
        )

    def total(trial: JetResponse) -> float:
        return sum(
            float(cost.with_detector(cost.setup.recipe.detector.replace(jet_response=trial))(at[None])[0])
            for cost, at in zip(costs, values)
        )

    def penalised(points: Array) -> Array:
        return np.array([total(response(steps)) + steps @ steps for steps in points])

    axes = error_axes(penalised, 0 * centre, 0.2 * np.eye(len(centre)))
    best = response(migrad(penalised, 0 * centre, axes, within=0.1).point)
    return best if total(usual) - total(best) > _LEAST_GAIN else usual, []
