# Written by coffea-massfit
---
additional_resources:
- description: Created with hepdata_lib 0.21.0
  location: https://doi.org/10.5281/zenodo.1217998
comment: Upper limits from coffea-massfit 0.4.0.
data_license:
  description: CC0 enables reusers to distribute, remix, adapt, and build upon the
    material in any medium or format, with no conditions.
  name: CC0
  url: https://creativecommons.org/publicdomain/zero/1.0/
---
data_file: limits_of_selected_events.yaml
description: Upper limits on the selected events at 95% CL, by the CLs method.
keywords: []
location: coffea-massfit
name: Limits of selected events
---
data_file: limits_of_cross_section.yaml
description: Upper limits on the cross-section at 95% CL, by the CLs method.
keywords: []
location: coffea-massfit
name: Limits of cross section
---
data_file: limits_of_signal_strength.yaml
description: Upper limits on the signal strength at 95% CL, by the CLs method.
keywords: []
location: coffea-massfit
name: Limits of signal strength
---
data_file: efficiencies.yaml
description: The share of the generated signal events that is selected.
keywords: []
location: coffea-massfit
name: Efficiencies
