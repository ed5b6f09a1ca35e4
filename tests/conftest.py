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
