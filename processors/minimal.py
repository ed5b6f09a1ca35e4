"""The plugin's own processor under coffea's Runner: python processors/minimal.py FILE..."""

import sys

from coffea import processor
from coffea.nanoevents import NanoAODSchema

import coffea_massfit as mf

if __name__ == "__main__":
    # Without its own metadata_cache, a Runner remembers the length of a file that has since changed.
    runner = processor.Runner(processor.IterativeExecutor(), schema=NanoAODSchema, metadata_cache={})
    output = runner({"signal": sys.argv[1:]}, mf.MassFitProcessor(), treename="Events")["signal"]
    print(output["cutflow"])
    print(mf.fit(output["sample"], "relative_xi2"))  # quick, and needs no simulation
    print(mf.fit(output["sample"]))  # the likelihood: precise, once it is calibrated
