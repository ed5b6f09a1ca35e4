"""Cuts, backgrounds and scale uncertainties."""

from functools import partial
from itertools import product

import numpy as np
import uproot
from samples import SPECTRA, path, selected
from scoring import (
    SCORES,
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
from coffea_massfit.model.nuisances import Shift
from coffea_massfit.sample.accumulator import columns_of, recipe_of
from coffea_massfit.sample.candidates import slot_kinds


def quarter_cut(name: str) -> int:
    """The MET that a quarter of the signal's events exceed."""
    return round(float(np.quantile(met_of(selected(f"{name}.signal")), 0.75)))


def with_background(signal: mf.Sample, seed: int, n_zz: int = 100, n_ttz: int = 20) -> mf.Sample:
    """The background's events are shared between samples, as there are too few for each to have its own."""
    return signal + random_part(selected("A.zz"), n_zz, seed) + random_part(selected("A.ttz"), n_ttz, seed)


def cuts() -> None:
    heading("Whole files", "Spectrum", "Cut", "Events", "Fit − truth", "Error")
    for name in ("A", "B", "C", "sps1a"):
        whole, cut = selected(f"{name}.signal"), quarter_cut(name)
        samples = {"none": whole, f"MET > {cut}": selected(f"{name}.signal", min_met=cut)}
        for label, result in zip(samples, fits(samples.values())):
            miss = misses([result], SPECTRA[name].masses)[0]
            row(name, label, result.n_events, slashed(miss, "+.1f"), slashed(errors(result)))


def backgrounds() -> None:
    heading("25 signal events among 100 ZZ and 20 ttZ", "Spectrum", *SCORES, "RMSE / that alone")
    for name in ("C", "I"):
        signals, truth = parts(selected(f"{name}.signal"), 25, 20), SPECTRA[name].masses
        results = fits(with_background(signal, k) for k, signal in enumerate(signals))
        row(name, *scores(results, truth), slashed(rmse(results, truth) / rmse(fits(signals), truth), ".2f"))


def top_pairs() -> None:
    heading("25 signal events among 100 top pairs", "Spectrum", *SCORES, "RMSE / that alone", "Yield")
    for name in ("B", "H"):
        signals, truth = parts(selected(f"{name}.signal"), 25, 20), SPECTRA[name].masses
        mixed = [signal + random_part(selected("A.tt"), 100, k) for k, signal in enumerate(signals)]
        results = fits(mixed)
        ratios = slashed(rmse(results, truth) / rmse(fits(signals), truth), ".2f")
        found = np.mean([result.yields["signal"].value for result in results])
        row(name, *scores(results, truth), ratios, f"{found:.1f}")


def _unrelated(sample: mf.Sample) -> mf.Sample:
    """Each event's jets, with the leptons of a random other one and the MET of a third."""
    rng, is_lepton = np.random.default_rng(0), slot_kinds(recipe_of(sample)) == "lepton"
    donor, met_donor = (rng.permutation(len(sample)) for _ in range(2))
    columns = {name: sample.column(name)[met_donor] for name in ("met", "met_covariance")}
    for name in ("p4", "resolution"):
        columns[name] = sample.column(name).copy()
        columns[name][:, is_lepton] = sample.column(name)[donor][:, is_lepton]
    return changed(sample, **columns)


def false_alarms() -> None:
    cases = {
        "25 ttZ": parts(selected("A.ttz"), 25, 14),
        "25 ttZ with MET > 100": parts(selected("A.ttz", min_met=100), 25, 10),
        "100 ZZ and 20 ttZ": [with_background(selected("A.zz")[:0], seed) for seed in range(20)],
        "25 top pairs": parts(selected("A.tt"), 25, 20),
        "25 signal events' objects, mixed": parts(_unrelated(selected("C.signal")), 25, 40),
        "100 of them": parts(_unrelated(selected("C.signal")), 100, 15),
    }
    _alarms({label: (samples, {}) for label, samples in cases.items()})


def other_false_alarms() -> None:
    """With a declared background that has a cascade of its own, and in a shorter chain."""
    short = partial(selected, topology=mf.Topology.preset("3+2"), max_jets=5)
    declared = {"backgrounds": [mf.Background(other_susy("sps1a.inclusive.again"), "SUSY")]}
    _alarms(
        {
            "25 other SUSY, declared": (parts(other_susy("sps1a.inclusive"), 25, 22), declared),
            "50 other SUSY, declared": (parts(other_susy("sps1a.inclusive"), 50, 11), declared),
            "100 mixed signal events, in 3+2": (parts(_unrelated(short("C.3+2")), 100, 8), {}),
            "100 top pairs with one dilepton, in 3+2": (parts(short("A.tt_dilepton"), 100, 8), {}),
        }
    )


def _alarms(cases: dict[str, tuple[list[mf.Sample], dict]]) -> None:
    heading("Background alone", "Events", "Fits", "Valid", "Highest score")
    for label, (samples, options) in cases.items():
        results = fits(samples, **options)
        highest = max(result.checks["cascade"].figure for result in results)
        row(label, len(results), sum(result.valid for result in results), f"{highest:.1f}")


def _is_signal(name: str) -> Array:
    with uproot.open(path(name)) as file:
        return np.asarray(
            file["Events"]["Truth_isSignal"].array(library="np")[selected(name).column("entry")]
        )


def other_susy(name: str) -> mf.Sample:
    """The events of an inclusive sample that are not signal."""
    return selected(name)[~_is_signal(name)]


def simulated_background() -> None:
    heading("Supersymmetric background", "Model", "Signal share", "True", "Fit − truth", "Error", "Valid")
    sample, other = selected("sps1a.inclusive")[:400], "sps1a.inclusive.again"
    simulated = mf.Background(other_susy(other), "SUSY")
    for label, given in (("built-in", []), ("another seed's non-signal events", [simulated])):
        result = mf.fit(sample, backgrounds=given)
        shares = (
            f"{result.yields['signal'].value / len(sample):.0%}",
            share(_is_signal("sps1a.inclusive")[:400]),
        )
        miss = misses([result], SPECTRA["sps1a"].masses)[0]
        row(label, *shares, slashed(miss, "+.1f"), slashed(errors(result)), result.valid)


def among_susy() -> None:
    heading("25 signal events among 25 of other SUSY", "Spectrum", "Its yield", *SCORES)
    pool = other_susy("sps1a.inclusive")
    yields = {"free": {}, "25 ± 20%": {"expected": 25, "uncertainty": 0.2}}
    for name, label in product(("sps1a", "C"), yields):
        pairs = zip(parts(selected(f"{name}.signal"), 25, 24), 2 * parts(pool, 25, 12))
        declared = [mf.Background(pool[300:], "SUSY", **yields[label])]
        results = fits((signal + other for signal, other in pairs), backgrounds=declared)
        row(name, label, *scores(results, SPECTRA[name].masses))


def scales() -> None:
    names, sizes = [*"ZYXN", "Z-Y", "mll"], {"jet_scale": 0.04, "electron_scale": 0.01, "muon_scale": 0.01}
    heading("Pulls when the scales are off, 150 events", "Fit", "Fits", *names)
    cases = [
        (name, part)
        for name in ("A", "B", "sps1a", "heavy")
        for part in parts(selected(f"{name}.signal"), 150, 6)
    ]
    draws, samples, truths = np.random.default_rng(0).normal(size=(len(cases), 3)), [], []
    draws /= np.sqrt((draws**2).mean(axis=0))  # or so few would be 10% too wide or too narrow by chance
    for (name, part), factors in zip(cases, 1 + draws * list(sizes.values())):
        masses = SPECTRA[name].masses
        samples.append(
            mf.Sample(
                Shift(**dict(zip(sizes, np.log(factors)))).of_events(columns_of(part), recipe_of(part)),
                recipe_of(part),
            )
        )
        truths.append([*masses, masses[0] - masses[1], mf.endpoints(masses)["mll"]])
    for label, uncertainties in (("without nuisances", None), ("with them", sizes)):
        results = fits(samples, uncertainties=uncertainties)
        value, low, high = np.moveaxis(np.array([[r.estimates[n] for n in names] for r in results]), -1, 0)
        pulls = (value - truths) / np.where(value > truths, value - low, high - value)
        row(label, len(results), *(f"{width:.2f}" for width in np.sqrt((pulls**2).mean(axis=0))))


TABLES = (
    cuts,
    backgrounds,
    false_alarms,
    other_false_alarms,
    top_pairs,
    simulated_background,
    among_susy,
    scales,
)
