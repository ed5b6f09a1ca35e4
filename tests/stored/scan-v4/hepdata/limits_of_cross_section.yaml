# Written by coffea-massfit
dependent_variables:
- header:
    name: observed
    units: pb
  values:
  - value: 0.00011653
  - value: 8.9648e-05
- header:
    name: expected
    units: pb
  values:
  - errors:
    - asymerror:
        minus: -1.9337e-05
        plus: 1.3755e-05
      label: 1 sigma
    - asymerror:
        minus: -1.9337e-05
        plus: 5.9574e-05
      label: 2 sigma
    value: 5.6955e-05
  - errors:
    - asymerror:
        minus: -1.8699e-05
        plus: 1.6567e-05
      label: 1 sigma
    - asymerror:
        minus: -1.8699e-05
        plus: 5.7255e-05
      label: 2 sigma
    value: 6.0001e-05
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
