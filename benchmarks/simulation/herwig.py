"""Herwig 7 events with spin correlations, as a stream of HepMC records.

It needs conda-forge's ``herwig`` and ``lhapdf`` in the prefix that $HERWIG names.
"""

import os
import re
import shutil
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from simulation.card import CHI1, CHI2, LEFT, LEPTONS, QUARKS, RIGHT, Card, Spectrum, both_signs
from simulation.hepmc import true_chains

KK, KK_Z, KK_PHOTON = 5100000, 5100023, 5100022
_SOFT_TERMS = {"AU": "3 3 -500", "AD": "3 3 -800", "AE": "3 3 -250", "MSOFT": "1 101\n 2 191\n 3 588"}
_PARTON_LEVEL = [
    f"set /Herwig/EventHandlers/EventHandler:{step}Handler NULL" for step in ("Cascade", "Hadronization")
] + ["set /Herwig/Analysis/Basics:CheckQuark 0"]
_GRID = {
    "SetDesc": "NNPDF2.3 LO",
    "SetIndex": 247000,
    "Format": "lhagrid1",
    "DataVersion": 1,
    "NumMembers": 1,
    "Particle": 2212,
    "Flavors": [*range(-6, 0), *range(1, 7), 21, 22],
    "OrderQCD": 0,
    "FlavorScheme": "variable",
    "NumFlavors": 6,
    "ErrorType": "replicas",
    "XMin": 1e-9,
    "XMax": 1,
    "QMin": 1,
    "QMax": 10000,
    "AlphaS_MZ": 0.13,
    "AlphaS_OrderQCD": 0,
    "AlphaS_Type": "analytic",
    "AlphaS_Lambda5": 0.167,
}


class Process(NamedTuple):
    """The ``commands`` set it up, and may read ``slha`` as ``model.slha``.

    ``keeps`` judges a HepMC record.
    """

    energy: float
    commands: list[str]
    slha: str = ""
    keeps: Callable[[bytes], bool] = lambda record: True


def _holding(*particles: int) -> Callable[[bytes], bool]:
    patterns = [re.compile(rb"\nP \d+ -?%d " % pdg) for pdg in particles]
    return lambda record: all(pattern.search(record) for pattern in patterns)


def _quark_partners(prefix: str) -> list[str]:
    partners = [prefix + name for name in ("u_L", "u_Lbar", "d_L", "d_Lbar")]
    return [
        *(f"set {kind}BodyDC:CreateDecayModes No" for kind in ("Two", "Three")),
        "set HPConstructor:IncludeEW No",
        "set HPConstructor:Processes TwoParticleInclusive",
        *(f"insert HPConstructor:Incoming 0 /Herwig/Particles/{p}" for p in ("g", "u", "ubar", "d", "dbar")),
        *(f"insert HPConstructor:Outgoing 0 /Herwig/Particles/{p}" for p in partners),
    ]


def _only(particle: str, *modes: str) -> str:
    return f"do /Herwig/Particles/{particle}:SelectDecayModes " + " ".join(f"{particle}->{m};" for m in modes)


def _cascade(quark: int, y: int, lepton: int, n: int, width: float) -> dict:
    return {
        **{quark + q: (width, [(1, y, q)]) for q in QUARKS},
        y: (0.02, [mode for k in LEPTONS for mode in both_signs(1, lepton + k, k)]),
        **{lepton + k: (0.1, [(1, n, k)]) for k in LEPTONS},
        n: (0.0, []),
    }


def _squark_pairs(spectrum: Spectrum, changed_decays: dict, *commands: str) -> Process:
    decays = _cascade(LEFT, CHI2, RIGHT, CHI1, 0.0097 * spectrum.squark) | changed_decays
    soft = "".join(f"BLOCK {name} Q= 467\n {rows}\n" for name, rows in _SOFT_TERMS.items())
    model = ["read MSSM.model", "cd /Herwig/NewPhysics", "setup MSSM/Model model.slha", *_quark_partners("~")]
    return Process(spectrum.energy, [*model, *commands], soft + Card(Card.of(spectrum).mass, decays).text())


def squarks(spectrum: Spectrum) -> Process:
    """Left-handed squarks and right-handed sleptons, which make the assignment SFSF."""
    return _squark_pairs(spectrum, {})._replace(keeps=_holding(*(RIGHT + k for k in LEPTONS)))


def one_cascade(spectrum: Spectrum) -> Process:
    """An up squark decays through the cascade, and a down squark straight to the invisible particle."""
    direct = {LEFT + q: (0.0097 * spectrum.squark, [(1, CHI1, q)]) for q in QUARKS if q % 2}
    return _squark_pairs(spectrum, direct)._replace(keeps=lambda record: len(true_chains(record)) == 1)


def through_taus(spectrum: Spectrum, lepton: int) -> Process:
    """One chain has this lepton's partner. The other has a stau, and its taus give the other flavour."""
    modes = [*both_signs(1, RIGHT + lepton, lepton), *both_signs(1, LEFT + 15, 15)]
    other = "nu_tau,nu_mubar,mu-" if lepton == 11 else "nu_tau,nu_ebar,e-"
    decays = {CHI2: (0.02, modes), LEFT + 15: (0.15, [(1, CHI1, 15)])}
    process = _squark_pairs(spectrum, decays, _only("tau-", other))
    return process._replace(keeps=_holding(RIGHT + lepton, LEFT + 15))


def zz(energy: float) -> Process:
    element = ["cd /Herwig/MatrixElements", "insert SubProcess:MatrixElements[0] MEPP2VV"]
    return Process(energy, [*element, "set MEPP2VV:Process ZZ", _only("Z0", "e-,e+", "mu-,mu+")])


def ttz(energy: float, lepton: int) -> Process:
    """The boson gives this lepton, and the top quarks the other flavour.

    Herwig has no such process built in, so a scalar with the Z boson's mass and width stands in.
    """
    pair, top = ("e-,e+", "nu_mu,mu+,b") if lepton == 11 else ("mu-,mu+", "nu_e,e+,b")
    scalar = ("Width_generator NULL", "Mass_generator NULL", "NominalMass 91.19", "Width 2.5", "WidthCut 25")
    commands = [
        "cd /Herwig/MatrixElements",
        "insert SubProcess:MatrixElements[0] MEPP2ttbarH",
        "set MEPP2ttbarH:ShapeScheme FixedBreitWigner",
        "cd /Herwig/Particles",
        *(f"set h0:{line}" for line in scalar),
        f"decaymode h0->{pair}; 1 1 /Herwig/Decays/Mambo",
        _only("h0", pair),
        _only("t", top),
    ]
    return Process(energy, commands)


def kaluza_klein_quarks(inverse_radius: float) -> Process:
    """Minimal universal extra dimensions, which make the assignment FVFV."""
    decays = Card({}, _cascade(KK, KK_Z, KK, KK_PHOTON, 0.2)).text()
    settings = (f"InverseRadius {inverse_radius}*GeV", "LambdaR 20", "DecayFileName model.slha")
    model = ["read MUED.model", "cd /Herwig/NewPhysics", *(f"set MUED/Model:{line}" for line in settings)]
    keeps = _holding(*(KK + k for k in LEPTONS))
    return Process(14000, [*model, *_quark_partners("KK1_")], decays[decays.index("DECAY") :], keeps)


def _environment(folder: Path) -> dict[str, str]:
    """No package holds the CT14 densities that Herwig asks for, so Pythia's own stand in."""
    grid = Path(os.environ["DELPHES"]) / "share/Pythia8/pdfdata/NNPDF23_lo_as_0130_qed_0000.dat"
    for name in ("CT14lo", "CT14nlo"):
        (folder / name).mkdir()
        (folder / name / f"{name}.info").write_text("".join(f"{k}: {v}\n" for k, v in _GRID.items()))
        shutil.copy(grid, folder / name / f"{name}_0000.dat")
    return {**os.environ, "LHAPDF_DATA_PATH": f"{folder}:{os.environ['HERWIG']}/share/LHAPDF"}


def _run_card(process: Process, has_shower: bool) -> str:
    lines = [
        "read snippets/PPCollider.in",
        *process.commands,
        *([] if has_shower else _PARTON_LEVEL),
        "cd /Herwig/Generators",
        f"set EventGenerator:EventHandler:LuminosityFunction:Energy {process.energy}",
        "set EventGenerator:MaxErrors -1",
        "read snippets/HepMC.in",
        "set /Herwig/Analysis/HepMC:PrintEvent 10000000",
        "set /Herwig/Analysis/HepMC:Filename events.hepmc",
        "saverun run EventGenerator",
    ]
    return "\n".join(lines) + "\n"


def _records(pipe: Path) -> Iterator[bytes]:
    with pipe.open("rb") as stream:
        unfinished = b""
        while block := stream.read(1 << 22):
            *finished, unfinished = re.split(rb"(?<=\n)(?=E )", unfinished + block)
            yield from finished


def hepmc_records(process: Process, seed: int, folder: Path, has_shower: bool = True) -> Iterator[bytes]:
    """The file's header, and then each event that the process keeps."""
    prefix, environment = Path(os.environ["HERWIG"]), _environment(folder)
    program, share = prefix / "bin/Herwig", prefix / "share/Herwig"
    (folder / "model.slha").write_text(process.slha)
    (folder / "run.in").write_text(_run_card(process, has_shower))
    quiet = {"cwd": folder, "env": environment, "stdout": subprocess.DEVNULL}
    subprocess.run(
        [program, "read", "run.in", f"--repo={share}/HerwigDefaults.rpo", "-I", share], check=True, **quiet
    )
    os.mkfifo(folder / "events.hepmc")
    with subprocess.Popen(
        [program, "run", "run.run", "-N", "1000000", "-s", str(seed), "-q"], **quiet
    ) as run:
        try:
            records = _records(folder / "events.hepmc")
            yield next(records)
            yield from filter(process.keeps, records)
        finally:
            run.kill()
