"""From ntuples to samples. Only this part imports coffea."""

from coffea_massfit.errors import require_current_coffea

require_current_coffea("reading ntuples")
