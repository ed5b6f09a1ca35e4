"""The default jet response and the production prior, from Pythia's truth."""

import numpy as np
from samples import SPECTRA
from scipy import optimize, special
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass, massless, minkowski

_CONE = 0.3
_RESOLUTION = 0.07  # of the default detector at 250 GeV
_LEVELS = (0.025, 0.16, 0.5, 0.84, 0.975)


def _measured_quantiles(logs: Array, rng: np.random.Generator) -> list[str]:
    """Those of ln k after the detector, which hides any finer structure from the fit."""
    measured = rng.normal(logs, _RESOLUTION, (20, len(logs)))
    return [f"{value:+.3f}" for value in np.quantile(measured, _LEVELS)]


def _log_response(jet: Array, p_z: Array, p_y: Array) -> float:
    """ln k, where the jet over k puts Z on its shell."""
    d, gap = minkowski(jet, p_y), minkowski(p_z, p_z) - minkowski(p_y, p_y)
    return float(np.log((d + np.sqrt(d * d + gap * max(minkowski(jet, jet), 0))) / gap))


def _power(gammas: Array) -> float:
    """The a of γ⁻ᵃ per d³p/E that fits best. Its integral is ½ B(a/2 − 1, 3/2)."""
    cost = lambda a: a * np.log(gammas).mean() + special.betaln(a / 2 - 1, 1.5)  # noqa: E731
    return float(optimize.minimize_scalar(cost, bounds=(2.1, 15)).x)


def jet_response() -> None:
    from simulation.detector import delta_r, polar
    from simulation.running import quarks_and_jets

    heading("Quarks and their jets", "", *(f"{level:.1%}" for level in _LEVELS), "Unmatched", "Power of γ")
    default, logs, gammas = mf.JetResponse(), [], []
    for seed, name in enumerate(("sps1a", "heavy", "massless"), 1):
        for chain, jets in quarks_and_jets(SPECTRA[name], 400, seed):
            quark, parent = polar(chain.momenta[0]), np.sum(chain.momenta, axis=0)
            gammas.append(parent[3] / invariant_mass(parent))
            jet = min(jets, key=lambda own: delta_r(polar(own), quark))
            is_found = delta_r(polar(jet), quark) < _CONE and polar(jet)[0] > 30
            logs.append(_log_response(jet, parent, parent - chain.momenta[0]) if is_found else np.nan)
    is_lost, rng = np.isnan(logs), np.random.default_rng(0)
    found = _measured_quantiles(np.array(logs)[~is_lost], rng)
    row(f"{len(logs)} chains", *found, f"{is_lost.mean():.2f}", f"{-_power(np.array(gammas)):.1f}")
    peak = rng.choice(len(default.fractions), 10_000, p=default.fractions)
    given = _measured_quantiles(rng.normal(np.take(default.means, peak), np.take(default.widths, peak)), rng)
    row("the defaults", *given, f"{mf.Detector().lost_jet:.2f}", "-5")


def _three_gaussians(values: Array, start: mf.JetResponse) -> Array:
    """Their fractions, means and widths, by expectation-maximisation."""
    fractions, means, widths = np.array([start.fractions, start.means, start.widths])
    for _ in range(300):
        members = fractions / widths * np.exp(-0.5 * ((values[:, None] - means) / widths) ** 2)
        members /= members.sum(axis=1, keepdims=True)
        fractions, means = members.mean(axis=0), values @ members / members.sum(axis=0)
        widths = np.sqrt(np.average((values[:, None] - means) ** 2, axis=0, weights=members))
    return np.array([fractions, means, widths])


def b_response() -> None:
    from simulation import short_chains
    from simulation.detector import delta_r, polar
    from simulation.running import b_quarks_and_jets

    heading(
        "b quarks above 60 GeV and their jets above 30",
        "Quarks",
        "Fractions",
        "Means",
        "Widths",
        "Invisible loss",
    )
    logs, unseen = [], []
    for parent, daughter, jets, neutrinos in b_quarks_and_jets(short_chains.stops(330, 200, 90), 2500, 1):
        quark = polar(parent - daughter)
        jet = min(jets, key=lambda jet: delta_r(polar(jet), quark))
        if quark[0] > 60 and polar(jet)[0] > 30 and delta_r(polar(jet), quark) < _CONE:
            logs.append(_log_response(massless(jet), parent, daughter))
            near = sum(p[3] for p in neutrinos if delta_r(polar(p), quark) < _CONE)
            unseen.append(np.log1p(-min(near / (parent - daughter)[3], 0.95)))
    gaussians = (slashed(numbers, ".3f") for numbers in _three_gaussians(np.array(logs), mf.JetResponse()))
    row(len(logs), *gaussians, f"{np.sum(unseen) / np.minimum(logs, 0).sum():.2f}")


TABLES = (jet_response, b_response)
