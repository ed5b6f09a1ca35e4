"""A jet energy scale variation from coffea's jet corrections, as an uncertainty of the masses.

    python processors/jet_variations.py SIMULATION Z,Y,X,N DATA...

The uncertainties in the text file beside this one are made up. Put your experiment's in its place.
"""

import sys
from functools import partial
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np
from coffea.jetmet_tools import JetCorrectionUncertainty
from coffea.lookup_tools import extractor

import coffea_massfit as mf

UNCERTAINTIES = Path(__file__).with_name("Example_V1_MC_Uncertainty_AK4PFchs.junc.txt")


def load_uncertainty() -> JetCorrectionUncertainty:
    tables = extractor()
    tables.add_weight_sets([f"* * {UNCERTAINTIES}"])
    tables.finalize()
    evaluator = tables.make_evaluator()
    return JetCorrectionUncertainty(**{name: evaluator[name] for name in dir(evaluator)})


def vary_jets(events: Any, uncertainty: JetCorrectionUncertainty, side: int) -> Any:
    """A hook. ``side`` is 0 for up and 1 for down."""
    jets = events.Jet
    ((_, factors),) = uncertainty.getUncertainty(JetEta=jets.eta, JetPt=jets.pt)
    # Leptons are among the jets too, and their scale is not the jets'.
    is_lepton = ak.any(jets.metric_table(events.Electron) < 0.2, axis=2)
    is_lepton = is_lepton | ak.any(jets.metric_table(events.Muon) < 0.2, axis=2)
    factor = ak.where(is_lepton, 1.0, factors[:, :, side])
    moved_x, moved_y = (ak.sum((factor - 1) * own, axis=1) for own in (jets.px, jets.py))
    events["Jet", "pt"], events["Jet", "mass"] = factor * jets.pt, factor * jets.mass
    for name in {"MET", "PFMET", "PuppiMET"} & set(
        events.fields
    ):  # the fit takes the one that matches the jets
        met = events[name]
        x, y = met.pt * np.cos(met.phi) - moved_x, met.pt * np.sin(met.phi) - moved_y
        events[name, "pt"], events[name, "phi"] = np.hypot(x, y), np.arctan2(y, x)
    return events


if __name__ == "__main__":
    simulation, masses, *data = sys.argv[1:]
    hooks = [partial(vary_jets, uncertainty=load_uncertainty(), side=side) for side in (0, 1)]
    up, down = (mf.select(simulation, hook=hook) for hook in hooks)
    sample = mf.select(data)
    calibration = mf.calibrate(
        mf.select(simulation),
        [float(mass) for mass in masses.split(",")],
        size=round(mf.fit(sample, checks=False).yields["signal"].value),
        n_samples=10,  # to keep this short; leave it out in your own analysis
        variations={"JES": (up, down)},
    )
    result = mf.fit(sample, calibration=calibration)
    print(result, *(f"{source}: {errors}" for source, errors in result.breakdown.items()), sep="\n")
