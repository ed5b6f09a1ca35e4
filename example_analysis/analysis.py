"""The analysis of settings.toml, step by step in Python: python example_analysis/analysis.py [FOLDER]"""

import sys
from pathlib import Path

import coffea_massfit as mf

here = Path(__file__).parent
files = here / "data" / "events_*.root"
output = Path(sys.argv[1]) if len(sys.argv) > 1 else here / "output"

selection = mf.Selection(jet_pt=30, max_jets=4)
sample = mf.select(files, selection)
print(sample)

edge = mf.measure_edge(files, selection)
print(edge)

likelihood = mf.fit(sample, constraints=[edge], jet_scale_uncertainty=0.01)
print(likelihood)

paper = mf.fit(sample, method="xi2", constraints=[edge])
likelihood.save(output / "result.json")
print(mf.write_report([likelihood, paper], output, names="SUSY"))
