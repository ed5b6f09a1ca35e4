"""Print the tables of the manual: ``python benchmarks/accuracy.py [TABLE ...]``.

Run benchmarks/samples.py first. True masses only score the fits, except in calibrations and in the
search's table, which compares with a start at the truth.
"""

import sys

import bias_sources
import calibrations
import constants
import in_an_analysis
import intervals
import limits
import on_signal
import relative
import search
import short_chains
import significance
import spins
import systematics
import through_delphes
import topologies
import wrong_decays

MODULES = (
    through_delphes,
    on_signal,
    relative,
    in_an_analysis,
    wrong_decays,
    search,
    significance,
    calibrations,
    intervals,
    bias_sources,
    systematics,
    limits,
    spins,
    topologies,
    short_chains,
    constants,
)
TABLES = {table.__name__: table for module in MODULES for table in module.TABLES}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - TABLES.keys():
        sys.exit(f"no table {min(unknown)}; there are {', '.join(TABLES)}")
    for name in sys.argv[1:] or TABLES:
        TABLES[name]()
