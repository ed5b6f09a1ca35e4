"""From ntuples to samples. Only this part imports coffea."""
