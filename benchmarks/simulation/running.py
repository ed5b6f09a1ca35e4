"""Running Pythia for one scenario, and writing its file."""

import tempfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

import awkward as ak
import numpy as np
import pythia8mc

from simulation.card import CHI2, LEFT, LEPTONS, QUARKS, Card, Spectrum
from simulation.detector import (
    Array,
    Chain,
    Event,
    Measurement,
    Record,
    delta_r,
    momentum,
    partons,
    polar,
    true_chains,
)
from simulation.scenarios import SCENARIOS, Scenario
from simulation.short_chains import PythiaProcess


class _HardProcess(pythia8mc.UserHooks):  # type: ignore[misc]
    """Drops an event before its shower unless it can give the scenario's leptons."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self.scenario = scenario

    def canVetoProcessLevel(self) -> bool:
        return True

    def doVetoProcessLevel(self, process: Any) -> bool:
        particles = [process[k] for k in range(process.size())]
        leptons = [p.idAbs() for p in particles if p.isFinal() and p.idAbs() in (*LEPTONS, 15)]
        parents = [process[p.mother1()].idAbs() - LEFT for p in particles if p.id() == CHI2]
        return (
            len(leptons) != 2 * (self.scenario.dileptons - self.scenario.is_reducible)
            or max(map(leptons.count, LEPTONS)) > 2
            or sum(parent in QUARKS for parent in parents) < self.scenario.signal_chains
        )


def _started(scenario: Scenario, spectrum: Spectrum, seed: int, hook: Any) -> Any:
    pythia = pythia8mc.Pythia("", False)
    settings = [
        f"Beams:eCM = {spectrum.energy}",
        "Print:quiet = on",
        "Random:setSeed = on",
        f"Random:seed = {seed}",
    ]
    settings += [line for pdg in (15, 23, 24) for line in (f"{pdg}:onMode = off", f"{pdg}:onIfAny = 11 13")]
    with tempfile.NamedTemporaryFile("w", suffix=".slha") as file:
        if scenario.edit is not None:
            scenario.edit(card := Card.of(spectrum))
            print(card.text(), file=file, flush=True)
            settings += [f"SLHA:file = {file.name}", "SLHA:verbose = 0", "SLHA:allowUserOverride = on"]
            settings.append("1000022:mayDecay = off")
        for line in (*settings, *scenario.settings):
            pythia.readString(line)
        pythia.setUserHooksPtr(hook)
        if not pythia.init():
            raise RuntimeError("Pythia did not start")
    return pythia


def events_with_chains(
    scenario: Scenario, spectrum: Spectrum, seed: int
) -> Iterator[tuple[Event, list[Chain]]]:
    """Those with the leptons and two further jets, each with its true chains."""
    hook, rng = _HardProcess(scenario), np.random.default_rng(seed)
    pythia, clusterer = _started(scenario, spectrum, seed, hook), pythia8mc.SlowJet(-1, 0.4, 10.0, 4.7, 2, 2)
    while True:
        if not pythia.next():
            continue
        record = pythia.event
        particles = [record[k] for k in range(record.size())]
        final = [particle for particle in particles if particle.isFinal()]
        chains = true_chains(record, final)
        if len(chains) < scenario.signal_chains:
            continue
        if not scenario.has_detector:
            yield partons(chains), chains
            continue
        hard = [
            polar(momentum(p)) for p in final if p.idAbs() in LEPTONS and p.pT() > 8 and abs(p.eta()) < 2.6
        ]
        if len(hard) < 2 * scenario.dileptons:
            continue
        if scenario.is_reducible and not {11, -11, 13, -13} <= {p.id() for p in final if p.pT() > 9}:
            continue
        clusterer.analyze(record)
        clustered = [polar(momentum(clusterer.p(k))) for k in range(clusterer.sizeJet())]
        if sum(jet[0] > 23 and min(delta_r(jet, lepton) for lepton in hard) > 0.3 for jet in clustered) < 2:
            continue
        found = Measurement(final, chains, rng)
        leptons = found.leptons(are_isolated=not scenario.is_reducible)
        b_quarks = [polar(momentum(p)) for p in particles if p.idAbs() == 5 and p.statusAbs() == 23]
        jets = found.jets(clustered, leptons, [] if scenario.is_reducible else b_quarks)
        is_vetoed = any(jet["btagDeepFlavB"] > 0.4 and jet["pt"] > 35 for jet in jets)
        if scenario.edit is not None or not is_vetoed:  # nine in ten ttZ events would only fail the b veto
            yield Event(jets, leptons, found.met, found.covariance), chains


def quarks_and_jets(spectrum: Spectrum, n_events: int, seed: int) -> Iterator[tuple[Chain, list[Array]]]:
    """Each chain of the signal, with the momenta of its event's jets that hold no lepton, before the
    detector.
    """
    hook = _HardProcess(SCENARIOS["signal"])
    pythia, clusterer = (
        _started(hook.scenario, spectrum, seed, hook),
        pythia8mc.SlowJet(-1, 0.4, 10.0, 4.7, 2, 2),
    )
    for _ in range(n_events):
        if pythia.next():
            record = pythia.event
            clusterer.analyze(record)
            chains = true_chains(record, [record[k] for k in range(record.size()) if record[k].isFinal()])
            leptons = [polar(p) for chain in chains for p in chain.momenta[1:3]]
            jets = [momentum(clusterer.p(k)) for k in range(clusterer.sizeJet())]
            jets = [jet for jet in jets if all(delta_r(polar(jet), lepton) > 0.4 for lepton in leptons)]
            yield from ((chain, jets) for chain in chains if jets)


def _collection(events: list[list[Record]]) -> Any:
    ordered = ak.Array([sorted(objects, key=lambda record: -record["pt"]) for objects in events])
    types = {name: np.float32 if "float" in str(ordered[name].type) else np.int32 for name in ordered.fields}
    return ak.zip({name: ak.values_astype(ordered[name], kind) for name, kind in types.items()})


def simulate(scenario: str, spectrum: Spectrum, n_events: int, seed: int) -> dict[str, Any]:
    """The branches. ``*_truthRole`` and ``Truth_isSignal`` are for scoring only."""
    events, chains = zip(*islice(events_with_chains(SCENARIOS[scenario], spectrum, seed), n_events))
    met, covariance = (
        np.array([getattr(e, name) for e in events], np.float32) for name in ("met", "covariance")
    )
    return {
        "run": np.ones(n_events, np.uint32),
        "luminosityBlock": np.full(n_events, seed, np.uint32),
        "event": np.arange(1, n_events + 1, dtype=np.uint64),
        "genWeight": np.ones(n_events, np.float32),
        "Jet": _collection([event.jets for event in events]),
        **{
            name: _collection(
                [[own for own in event.leptons if abs(own["pdgId"]) == pdg] for event in events]
            )
            for name, pdg in zip(("Electron", "Muon"), LEPTONS)
        },
        "MET_pt": np.hypot(*met.T),
        "MET_phi": np.arctan2(met[:, 1], met[:, 0]),
        "MET_covXX": covariance[:, 0, 0].copy(),
        "MET_covXY": covariance[:, 0, 1].copy(),
        "MET_covYY": covariance[:, 1, 1].copy(),
        "Truth_isSignal": np.array([len(own) == SCENARIOS[scenario].dileptons for own in chains]),
    }


def b_quarks_and_jets(
    process: PythiaProcess, n_events: int, seed: int
) -> Iterator[tuple[Array, Array, list[Array], list[Array]]]:
    """For each b quark of a decay: its parent, the other daughter, the jets, and the neutrinos."""
    pythia, clusterer = pythia8mc.Pythia("", False), pythia8mc.SlowJet(-1, 0.4, 10.0, 4.7, 2, 2)
    with tempfile.NamedTemporaryFile("w", suffix=".slha") as file:
        print(process.slha, file=file, flush=True)
        for line in (
            "Print:quiet = on",
            "SLHA:verbose = 0",
            "Random:setSeed = on",
            f"Random:seed = {seed}",
            *process.commands,
        ):
            pythia.readString(line.replace("model.slha", file.name))
        pythia.init()

    def vector(p: Any) -> Array:
        return np.array([p.px(), p.py(), p.pz(), p.e()])

    for _ in range(n_events):
        if pythia.next() and clusterer.analyze(event := pythia.event):
            jets = [vector(clusterer.p(k)) for k in range(clusterer.sizeJet())]
            neutrinos = [
                vector(event[k].p())
                for k in range(event.size())
                if event[k].idAbs() in (12, 14, 16) and event[k].status() > 80
            ]
            for quark in (event[k] for k in range(event.size()) if event[k].statusAbs() == 23):
                if quark.idAbs() == 5 and jets:
                    parent = event[quark.mother1()]
                    daughter = next(event[k] for k in parent.daughterList() if event[k].idAbs() != 5)
                    yield vector(parent.p()), vector(event[daughter.iBotCopyId()].p()), jets, neutrinos
