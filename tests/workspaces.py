"""HistFactory workspaces for tests and benchmarks, and pyhf's answers for them."""

import numpy as np
import pyhf
from scipy.optimize import brentq


def _modifier(name, kind, data):
    return {"name": name, "type": kind, "data": data}


def workspace(channels, observed, most):
    parameter = {"name": "mu", "bounds": [[0.0, float(most)]], "inits": [1.0]}
    return {
        "channels": [{"name": f"c{k}", "samples": samples} for k, samples in enumerate(channels)],
        "observations": [
            {"name": f"c{k}", "data": list(map(float, counts))} for k, counts in enumerate(observed)
        ],
        "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": [parameter]}}],
        "version": "1.0.0",
    }


def counting(signal, background, observed, rate=0.0, error=0.0):
    """One channel, whose background has a relative uncertainty of its ``rate`` and an ``error`` in each
    bin."""
    modifiers = [_modifier("rate", "normsys", {"hi": 1 + rate, "lo": 1 / (1 + rate)})] * bool(rate)
    modifiers += [_modifier("errors", "staterror", [error * count for count in background])] * bool(error)
    samples = [
        {"name": "signal", "data": list(signal), "modifiers": [_modifier("mu", "normfactor", None)]},
        {"name": "background", "data": list(background), "modifiers": modifiers},
    ]
    return workspace([samples], [observed], 100 + 10 * sum(observed))


def random_workspace(seed, scale, n_channels=2, n_nuisances=4, n_bins=3):
    """With every kind of modifier, and about ``scale`` events in the most signal-like bins."""
    rng, channels, observed = np.random.default_rng(seed), [], []
    for c in range(n_channels):
        signal = np.sort(rng.dirichlet(np.ones(n_bins))) / n_channels
        samples = [
            {"name": "signal", "data": signal.tolist(), "modifiers": [_modifier("mu", "normfactor", None)]}
        ]
        for name in ("first", "second"):
            counts = scale * rng.uniform(0.3, 0.7, n_bins) * 3.0 ** np.arange(n_bins)[::-1]
            errors = (counts * rng.uniform(0.03, 0.1, n_bins)).tolist()
            kind = "staterror" if name == "first" else "shapesys"
            samples.append(
                {"name": name, "data": counts.tolist(), "modifiers": [_modifier(f"{name}{c}", kind, errors)]}
            )
        samples[1]["modifiers"] += [_modifier("factor", "normfactor", None)] * (seed % 2 and n_bins > 1)
        for k in range(n_nuisances):
            for sample in (sample for sample in samples if rng.random() < 0.7):
                size = rng.uniform(0.3, 1) * 0.25 / n_nuisances**0.5
                up, down = size * rng.uniform(0.3, 1, n_bins) * rng.uniform(0.7, 1, (2, 1))
                sides = {
                    "hi_data": (sample["data"] * (1 + up)).tolist(),
                    "lo_data": (sample["data"] * (1 - down)).tolist(),
                }
                modifier = ("histosys", sides) if k % 2 else ("normsys", {"hi": 1 + up[0], "lo": 1 - down[0]})
                sample["modifiers"].append(_modifier(f"nuisance{k}", *modifier))
        channels.append(samples)
        observed.append(rng.poisson(np.add(samples[1]["data"], samples[2]["data"]) * rng.uniform(0.95, 1.05)))
    return workspace(channels, observed, 30 + 3 * np.sum(observed))


def in_pyhf(specification):
    """Its model and data, with a minimiser that does not stop early."""
    pyhf.set_backend("numpy", pyhf.optimize.minuit_optimizer(tolerance=1e-3, strategy=1))
    space = pyhf.Workspace(specification)
    return (model := space.model()), space.data(model)


def limit_by_pyhf(specification, near):
    model, data = in_pyhf(specification)

    def excess(strength):
        return np.log(float(pyhf.infer.hypotest(strength, data, model)) / 0.05)

    return brentq(excess, 0.7 * near, 1.4 * near, rtol=0.002)
