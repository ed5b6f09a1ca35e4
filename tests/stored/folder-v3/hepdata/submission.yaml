---
additional_resources:
- description: Created with hepdata_lib 0.21.0
  location: https://doi.org/10.5281/zenodo.1217998
comment: The masses were fitted to 18 events with the likelihood method of coffea-massfit
  0.1.0, which builds on B. Webber, arXiv:0907.5307. The intervals are central 68%
  credible intervals, which in large samples are scaled to the events' own scatter.
  The prior is flat in the logarithms of the dilepton edge and of the jet-lepton mass
  scale, and in X/Y and N/X; four pseudo-counts steady the shares of lost jets and
  incomplete events. The decays were taken as isotropic. The fit was not calibrated.
  A test against a three-body decay of Y, a second X, a second Z and no narrow Z could
  not be decided. Kolmogorov's test of the dilepton masses gives p = 0.73.
data_license:
  description: CC0 enables reusers to distribute, remix, adapt, and build upon the
    material in any medium or format, with no conditions.
  name: CC0
  url: https://creativecommons.org/publicdomain/zero/1.0/
---
data_file: masses.yaml
description: Masses, with uncertainties that add in quadrature to the 68% interval.
keywords: []
location: coffea-massfit
name: Masses
---
data_file: differences.yaml
description: Differences, with uncertainties that add in quadrature to the 68% interval.
keywords: []
location: coffea-massfit
name: Differences
---
data_file: correlations.yaml
description: The correlation of each pair of masses.
keywords: []
location: coffea-massfit
name: Correlations
---
data_file: scan_of_z.yaml
description: The cost above its minimum, with the mass of Z held and the rest refitted.
keywords: []
location: coffea-massfit
name: Scan of Z
---
data_file: scan_of_y.yaml
description: The cost above its minimum, with the mass of Y held and the rest refitted.
keywords: []
location: coffea-massfit
name: Scan of Y
---
data_file: scan_of_x.yaml
description: The cost above its minimum, with the mass of X held and the rest refitted.
keywords: []
location: coffea-massfit
name: Scan of X
---
data_file: scan_of_n.yaml
description: The cost above its minimum, with the mass of N held and the rest refitted.
keywords: []
location: coffea-massfit
name: Scan of N
---
data_file: distribution_of_mll.yaml
description: $m_{\ell\ell}$ in the data and in the fit. The last bin holds the overflow.
keywords: []
location: coffea-massfit
name: Distribution of mll
---
data_file: distribution_of_mjll.yaml
description: $m_{j\ell\ell}$ in the data and in the fit. The last bin holds the overflow.
keywords: []
location: coffea-massfit
name: Distribution of mjll
---
data_file: distribution_of_mjl_low.yaml
description: lower $m_{j\ell}$ in the data and in the fit. The last bin holds the
  overflow.
keywords: []
location: coffea-massfit
name: Distribution of mjl_low
---
data_file: distribution_of_mjl_high.yaml
description: higher $m_{j\ell}$ in the data and in the fit. The last bin holds the
  overflow.
keywords: []
location: coffea-massfit
name: Distribution of mjl_high
---
data_file: distribution_of_met.yaml
description: $p_T^\mathrm{miss}$ in the data and in the fit. The last bin holds the
  overflow.
keywords: []
location: coffea-massfit
name: Distribution of met
