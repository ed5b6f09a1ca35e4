"""The default jet response and the production prior, from Pythia's truth."""

import numpy as np
from samples import SPECTRA
from scipy import optimize, special, stats
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array
from coffea_massfit.kinematics.fourvectors import invariant_mass, minkowski

_CONE = 0.3


def _three_gaussians(values: Array) -> tuple[Array, Array, Array]:
    """Their fractions, means and widths, by expectation-maximisation."""
    fractions, means, widths = np.full(3, 1 / 3), np.array([0, -0.1, -0.3]), np.array([0.03, 0.1, 0.3])
    for _ in range(300):
        members = fractions * stats.norm.pdf(values[:, None], means, widths)
        members /= members.sum(axis=1, keepdims=True)
        counts = members.sum(axis=0)
        fractions, means = counts / len(values), values @ members / counts
        widths = np.sqrt(((values[:, None] - means) ** 2 * members).sum(axis=0) / counts)
    return fractions, means, widths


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

    heading("Quarks and their jets", "", "Fractions", "Means", "Widths", "Unmatched", "Power of γ")
    default, logs, gammas = mf.JetResponse(), [], []
    for seed, name in enumerate(("sps1a", "heavy", "massless"), 1):
        for chain, jets in quarks_and_jets(SPECTRA[name], 400, seed):
            quark, parent = polar(chain.momenta[0]), np.sum(chain.momenta, axis=0)
            gammas.append(parent[3] / invariant_mass(parent))
            jet = min(jets, key=lambda own: delta_r(polar(own), quark))
            is_found = delta_r(polar(jet), quark) < _CONE and polar(jet)[0] > 30
            logs.append(_log_response(jet, parent, parent - chain.momenta[0]) if is_found else np.nan)
    is_lost = np.isnan(logs)
    fitted = (slashed(part, ".3f") for part in _three_gaussians(np.array(logs)[~is_lost]))
    row(f"{len(logs)} chains", *fitted, f"{is_lost.mean():.2f}", f"{-_power(np.array(gammas)):.1f}")
    given = (slashed(part, ".3f") for part in (default.fractions, default.means, default.widths))
    row("the defaults", *given, f"{mf.Detector().lost_jet:.2f}", "-5")


TABLES = (jet_response,)
