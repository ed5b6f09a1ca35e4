"""The analysis of settings.toml, step by step in Python: python example_analysis/analysis.py [FOLDER]"""

import sys
from pathlib import Path

import coffea_massfit as mf

here = Path(__file__).parent
data, files = here / "data", here / "data" / "events_*.root"
output = Path(sys.argv[1]) if len(sys.argv) > 1 else here / "output"

selection = mf.Selection(min_met=100)
sample = mf.select(files, selection)
edge = mf.measure_edge(files, selection)
print(sample, edge, sep="\n")

backgrounds = [
    mf.Background(mf.select(data / "ttz.root", selection), "ttZ", expected=7.6, uncertainty=0.3),
    mf.Background(mf.select(data / "other_susy.root", selection), "other SUSY"),
]
first = mf.fit(sample, constraints=[edge], backgrounds=backgrounds, checks=False)

calibration = mf.calibrate(
    mf.select(data / "simulation.root", selection),
    (540, 177, 143, 96),
    size=round(first.yields["signal"].value),
    backgrounds=backgrounds[:1],
    n_samples=10,  # to keep the example short; leave it out in your own analysis
)

likelihood = mf.fit(
    sample,
    constraints=[edge],
    backgrounds=backgrounds,
    uncertainties={"jet_scale": 0.02, "electron_scale": 0.003, "muon_scale": 0.001},
    calibration=calibration,
)
spins = mf.measure_spin(likelihood)
print(likelihood, spins, sep="\n")

paper = mf.fit(sample, method="xi2", constraints=[edge])
likelihood.save(output / "result.json")
print(mf.write_report([likelihood, paper], output, names="SUSY", calibration=calibration, spins=spins))
