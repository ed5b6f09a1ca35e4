# Written by coffea-massfit
dependent_variables:
- header:
    name: acceptance times efficiency
  values:
  - value: 0.775
  - value: 0.75
independent_variables:
- header:
    name: Z
    units: GeV
  values:
  - value: 540.0
  - value: 600.0
- header:
    name: Y
    units: GeV
  values:
  - value: 176.8
  - value: 220.0
- header:
    name: X
    units: GeV
  values:
  - value: 143.0
  - value: 170.0
- header:
    name: N
    units: GeV
  values:
  - value: 96.1
  - value: 110.0
