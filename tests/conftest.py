import os
from pathlib import Path

import matplotlib as mpl
import pytest
from helpers import SPS1A

import coffea_massfit as mf

mpl.use("Agg")


@pytest.fixture(scope="session")
def exact():
    return mf.generate(SPS1A, 60, seed=1)


@pytest.fixture(scope="session")
def smeared():
    return mf.generate(SPS1A, 200, seed=2, smearing=0.05, widths={"Z": 5}).sample()


@pytest.fixture(scope="session")
def realistic():
    return mf.generate(SPS1A, 400, seed=3, smearing=mf.Detector(), extra_jets=1.0, widths={"Z": 5})


@pytest.fixture(scope="session")
def ntuple(realistic, tmp_path_factory):
    path = tmp_path_factory.mktemp("ntuple") / "toy.root"
    realistic.write(path)
    return path


@pytest.fixture(scope="session")
def selected(ntuple):
    return mf.select(ntuple)


@pytest.fixture(scope="session")
def result(selected):
    return mf.fit(selected[:30])


@pytest.fixture(scope="session")
def shared():
    """The folder of reference files, which is not part of the project."""
    folder = Path(os.environ.get("MASSFIT_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "public").is_dir():
        pytest.skip("the reference files are not here; set MASSFIT_DATA")
    return folder


@pytest.fixture(scope="session")
def les_houches(exact):
    lines = [
        '<LesHouchesEvents version="1.0">',
        "<init>",
        "2212 2212 7000 7000 0 0 0 0 3 1",
        "1 0 1 1",
        "</init>",
    ]
    for n in range(60):
        rows = [(-o.charge[n] * o.flavour[n] or 2, o.p4[n], 0) for o in exact.objects]
        rows += [(1000022, p, 96.1) for p in exact.invisible[n]]
        particles = [f"{pdg} 1 0 0 0 0 {' '.join(map(str, p))} {mass} 0 9" for pdg, p, mass in rows]
        lines += ["<event>", f"{len(rows)} 1 0.5 100 0.01 0.1", *particles, "</event>"]
    return "\n".join([*lines, "</LesHouchesEvents>"]).encode()
