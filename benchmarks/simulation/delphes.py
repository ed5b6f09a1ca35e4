"""Herwig's and Pythia's events through the stock cards of Delphes, as thinned Delphes files.

It needs micromamba, and conda-forge's ``delphes`` in the prefix that $DELPHES names.
"""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

from simulation.card import CHI1
from simulation.hepmc import true_chains
from simulation.herwig import KK_PHOTON, Process, hepmc_records
from simulation.short_chains import PythiaProcess

CARDS = ("CMS", "ATLAS", "CMS_PileUp", "HLLHC")
_COLLISIONS = 35
_LEPTON = ("PT", "Eta", "Phi", "Charge")
_LEAVES = {
    "Event": ("Number", "Weight"),
    "Jet": ("PT", "Eta", "Phi", "Mass", "BTag"),
    "Electron": _LEPTON,
    "Muon": _LEPTON,
    "MissingET": ("MET", "Eta", "Phi"),
    "GenMissingET": ("MET", "Phi"),
    "Particle": ("PID", "Status", "PT", "Eta", "Phi", "Mass"),
}
_INVISIBLE = (12, -12, 14, -14, 16, -16, CHI1, KK_PHOTON)
_MINIMUM_BIAS = (
    "Main:numberOfEvents = 3000",
    "Main:timesAllowErrors = 10",
    "Beams:eCM = 14000",
    "SoftQCD:inelastic = on",
    "ParticleDecays:limitTau0 = on",
    "ParticleDecays:tau0Max = 10",
)


def _start(folder: Path, *command: Any, **options: Any) -> subprocess.Popen:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    prefixed = ["micromamba", "run", "-p", os.environ["DELPHES"], *command]
    return subprocess.Popen(prefixed, cwd=folder, **quiet, **options)


def _stock(name: str) -> Path:
    return Path(os.environ["DELPHES"]) / "cards" / f"{name}.tcl"


def _card(name: str, seed: int) -> str:
    """The stock card, writing only what we read. ``Particle`` keeps the invisible particles."""
    text = _stock(f"delphes_card_{name}").read_text()
    text = re.sub(r"add Branch \S+ (\S+) \S+", lambda line: line[0] * (line[1] in _LEAVES), text)
    text = re.sub(r"(?m)^  (?!CaloJetFinder04)\w+JetFinder\d\d\n", "", text)  # HLLHC's jets of other radii
    text = re.sub(r"(?m)^  (FatJetFinder|GenJetFinder)\n", "", text)  # slow, and nothing reads them
    for old, new in {
        "MeanPileUp 50": f"MeanPileUp {_COLLISIONS}",
        "Delphes/allParticles Particle": "Invisible/particles Particle",
        "  TreeWriter\n": "  Invisible\n  TreeWriter\n",
    }.items():
        text = text.replace(old, new)
    module = [
        "module PdgCodeFilter Invisible {",
        "set InputArray Delphes/stableParticles",
        "set OutputArray particles",
        "set Invert true",
        *(f"add PdgCode {{{pdg}}}" for pdg in _INVISIBLE),
        "}\n",
    ]
    return "\n".join([f"set RandomSeed {seed}", text, *module])


def _make_pile_up(folder: Path, target: Path) -> None:
    (folder / "soft.cmnd").write_text("\n".join(_MINIMUM_BIAS) + "\n")
    _start(folder, "DelphesPythia8", _stock("converter_card"), "soft.cmnd", "soft.root").wait()
    _start(folder, "root2pileup", "soft.pileup", "soft.root").wait()
    shutil.move(folder / "soft.pileup", target)


def _thin(folder: Path, card: str, target: Path, kept: str) -> None:
    wanted = [f"{name}_size" for name in _LEAVES]
    wanted += [f"{name}.{leaf}" for name, leaves in _LEAVES.items() for leaf in leaves]
    macro = [
        'void thin() { gSystem->Load("libDelphes");',
        f'auto tree = TFile::Open("{card}.root")->Get<TTree>("Delphes"); tree->SetBranchStatus("*", 0);',
        *(f'tree->SetBranchStatus("{name}", 1);' for name in wanted),
        'TFile file("thin.root", "recreate", "", 509);',
        f'tree->CopyTree("{kept}")->Write(); }}',
    ]
    (folder / "thin.C").write_text("\n".join(macro))
    _start(folder, "root", "-b", "-q", "thin.C").wait()
    shutil.move(folder / "thin.root", target)


def simulate(
    process: Process,
    n_events: int,
    seed: int,
    targets: Mapping[str, Path],
    kept: str = "Electron_size > 1 && Muon_size > 1",
) -> dict[int, Any]:
    """Write the file of each card in ``targets``; return the true chains by event number.

    All cards see the same generated events. ``kept`` is a cut in ROOT's syntax.
    """
    with tempfile.TemporaryDirectory() as name:
        folder, detectors, chains = Path(name), [], {}
        for card, target in targets.items():
            if "PileUp" in card:
                if not (collisions := target.with_name("minimum_bias.pileup")).exists():
                    _make_pile_up(folder, collisions)
                (folder / "MinBias.pileup").symlink_to(collisions.resolve())
            (folder / f"{card}.tcl").write_text(_card(card, seed))
            detectors.append(
                _start(folder, "DelphesHepMC2", f"{card}.tcl", f"{card}.root", stdin=subprocess.PIPE)
            )
        with closing(hepmc_records(process, seed, folder)) as records:
            for record in islice(records, 1 + n_events):
                if record.startswith(b"E "):
                    chains[int(record.split(maxsplit=2)[1])] = true_chains(record)
                for detector in detectors:
                    detector.stdin.write(record)
        for (card, target), detector in zip(targets.items(), detectors):
            detector.communicate()
            _thin(folder, card, target, kept)
    return chains


def simulate_pythia(process: PythiaProcess, n_events: int, seed: int, target: Path) -> None:
    """Write ``target`` with the Pythia that is built into Delphes, and the stock CMS card."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        counts = [f"Main:numberOfEvents = {n_events}", "Main:timesAllowErrors = 100"]
        seeded = ["Random:setSeed = on", f"Random:seed = {seed}"]
        (folder / "run.cmnd").write_text("\n".join([*counts, *seeded, *process.commands, ""]))
        (folder / "model.slha").write_text(process.slha)
        (folder / "CMS.tcl").write_text(_card("CMS", seed))
        _start(folder, "DelphesPythia8", "CMS.tcl", "run.cmnd", "CMS.root").wait()
        _thin(folder, "CMS", target, process.kept)
