"""Cuts, backgrounds, scale uncertainties and a wrong detector."""

import numpy as np
import uproot
from samples import SPECTRA, path, selected, through_delphes
from scoring import (
    HELD_OUT,
    SCORES,
    WORKERS,
    changed,
    errors,
    fits,
    met_of,
    misses,
    parts,
    random_part,
    rmse,
    scores,
    share,
)
from tables import heading, row, slashed

import coffea_massfit as mf
from coffea_massfit.kinematics.compiling import Array


def quarter_cut(name: str) -> int:
    """The MET that a quarter of the signal's events exceed."""
    return round(float(np.quantile(met_of(selected(f"{name}.signal")), 0.75)))


def with_background(signal: mf.Sample, seed: int, n_zz: int = 100, n_ttz: int = 20) -> mf.Sample:
    """The background's events are shared between samples, as there are too few for each to have its own."""
    return signal + random_part(selected("A.zz"), n_zz, seed) + random_part(selected("A.ttz"), n_ttz, seed)


def cuts() -> None:
    heading("Whole files", "Spectrum", "Cut", "Events", "Fit − truth", "Error")
    for name in (*HELD_OUT, "C", "sps1a"):
        whole, cut = selected(f"{name}.signal"), quarter_cut(name)
        samples = {"none": whole, f"MET > {cut}": selected(f"{name}.signal", min_met=cut)}
        if name == "A":
            samples["the same, undeclared"] = whole[met_of(whole) > cut]
        for label, result in zip(samples, fits(samples.values())):
            miss = misses([result], SPECTRA[name].masses)[0]
            row(name, label, result.n_events, slashed(miss, "+.1f"), slashed(errors(result)))


def backgrounds() -> None:
    heading(
        "25 signal events among Standard Model ones", "Spectrum", "ZZ + ttZ", *SCORES, "RMSE / that alone"
    )
    for name in (*HELD_OUT, "near_z"):
        signals, truth = parts(selected(f"{name}.signal"), 25, 30), SPECTRA[name].masses
        alone = fits(signals)
        for n_zz in (100, 1000)[: 1 + (name == "A")]:
            results = fits(with_background(signal, k, n_zz) for k, signal in enumerate(signals))
            row(
                name,
                f"{n_zz} + 20",
                *scores(results, truth),
                slashed(rmse(results, truth) / rmse(alone, truth), ".2f"),
            )


def false_alarms() -> None:
    heading("Background alone", "ZZ + ttZ", "Cut", "Fits", "Valid", "Highest score")
    zz, ttz = selected("A.zz"), selected("A.ttz")
    cases = {
        ("25 + 0", "none"): parts(zz, 25, 40),
        ("0 + 25", "none"): parts(ttz, 25, 30),
        ("100 + 20", "none"): [with_background(zz[:0], seed) for seed in range(80)],
        ("0 + 25", "MET > 100"): [
            random_part(selected("A.ttz", min_met=100), 25, seed) for seed in range(20)
        ],
    }
    for labels, samples in cases.items():
        results = fits(samples, checks=True)
        highest = max(result.checks["cascade"].figure for result in results)
        row(*labels, len(results), sum(result.valid for result in results), f"{highest:.1f}")


def significances() -> None:
    heading("Significance, from 20 pseudo-experiments each", "Events", "p-values, or σ for a signal")
    cases = {"40 ZZ": parts(selected("A.zz"), 40, 8), "25 ttZ": parts(selected("A.ttz"), 25, 6)}
    cases |= {
        "25 of A": parts(selected("A.signal"), 25, 4),
        "25 of Herwig's E": parts(through_delphes("E"), 25, 4),
    }
    for label, samples in cases.items():
        found = [mf.significance(mf.fit(own, checks=False), 20, workers=WORKERS) for own in samples]
        row(
            label,
            ", ".join(f"{own.sigma:.1f}σ" if " of " in label else f"{own.p_value:.2f}" for own in found),
        )


def _is_signal(name: str) -> Array:
    with uproot.open(path(name)) as file:
        return np.asarray(
            file["Events"]["Truth_isSignal"].array(library="np")[selected(name).column("entry")]
        )


def simulated_background() -> None:
    heading("Supersymmetric background", "Objective", "Signal share", "True", "Fit − truth", "Error", "Valid")
    sample, other = selected("sps1a.inclusive"), "sps1a.inclusive.again"
    simulated = mf.Background(selected(other)[~_is_signal(other)], "SUSY")
    for label, given in (("built-in", []), ("another seed's non-signal events", [simulated])):
        result = mf.fit(sample, backgrounds=given)
        shares = f"{result.yields['signal'].value / len(sample):.0%}", share(_is_signal("sps1a.inclusive"))
        miss = misses([result], SPECTRA["sps1a"].masses)[0]
        row(label, *shares, slashed(miss, "+.1f"), slashed(errors(result)), result.valid)


def _scaled(sample: mf.Sample, scales: Array) -> mf.Sample:
    """Each object by its own factor, with the MET following."""
    moved = (scales - 1)[..., None] * sample.column("p4")
    return changed(
        sample, p4=sample.column("p4") + moved, met=sample.column("met") - moved[..., :2].sum(axis=1)
    )


def scales() -> None:
    names, sizes = [*"ZYXN", "Z-Y", "mll"], {"jet_scale": 0.04, "electron_scale": 0.01, "muon_scale": 0.01}
    heading("Pulls when the scales are off, 150 events", "Fit", "Fits", *names)
    cases = [
        (name, part)
        for name in (*HELD_OUT, "sps1a", "heavy")
        for part in parts(selected(f"{name}.signal"), 150, 15)
    ]
    draws, samples, truths = np.random.default_rng(0).normal(size=(len(cases), 3)), [], []
    draws /= np.sqrt((draws**2).mean(axis=0))  # or so few would be 10% too wide or too narrow by chance
    for (name, part), factors in zip(cases, 1 + draws * list(sizes.values())):
        masses, flavour = SPECTRA[name].masses, part.column("flavour")
        samples.append(_scaled(part, np.select([flavour == code for code in (0, 11, 13)], factors)))
        truths.append([*masses, masses[0] - masses[1], mf.endpoints(masses)["mll"]])
    for label, uncertainties in (("without nuisances", None), ("with them", sizes)):
        results = fits(samples, uncertainties=uncertainties)
        value, low, high = np.moveaxis(np.array([[r.estimates[n] for n in names] for r in results]), -1, 0)
        pulls = (value - truths) / np.where(value > truths, value - low, high - value)
        row(label, len(results), *(f"{width:.2f}" for width in np.sqrt((pulls**2).mean(axis=0))))


def wrong_detector() -> None:
    heading("A detector that is worse than declared, 50 events of A", "The true one has", *SCORES)
    sample, rng = selected("A.signal"), np.random.default_rng(0)
    is_jet, noise = sample.column("flavour") == 0, rng.normal(size=sample.column("flavour").shape)
    worse = 1 + is_jet * noise * sample.column("resolution") * (1.3**2 - 1) ** 0.5
    tails = np.where(is_jet & (rng.random(noise.shape) < 0.1), np.exp(0.3 * noise), 1)
    cases = {
        "no fault": sample,
        "jets 30% worse": _scaled(sample, worse),
        "a further 30% error on one jet in ten": _scaled(sample, tails),
        "30 GeV more noise in the MET": changed(
            sample, met=sample.column("met") + rng.normal(0, 30, (len(sample), 2))
        ),
        "no errors in the file": mf.select(path("A.signal"), detector=mf.Detector(use_file_errors=False)),
    }
    for label, events in cases.items():
        row(label, *scores(fits(parts(events, 50, 36), checks=True), SPECTRA["A"].masses))


TABLES = (cuts, backgrounds, false_alarms, significances, simulated_background, scales, wrong_detector)
