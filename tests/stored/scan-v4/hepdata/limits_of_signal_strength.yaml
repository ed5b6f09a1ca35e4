# Written by coffea-massfit
dependent_variables:
- header:
    name: observed
  values:
  - value: 1.1653
  - value: 4.4824
- header:
    name: expected
  values:
  - errors:
    - asymerror:
        minus: -0.19337
        plus: 0.13755
      label: 1 sigma
    - asymerror:
        minus: -0.19337
        plus: 0.59574
      label: 2 sigma
    value: 0.56955
  - errors:
    - asymerror:
        minus: -0.93495
        plus: 0.82836
      label: 1 sigma
    - asymerror:
        minus: -0.93495
        plus: 2.8627
      label: 2 sigma
    value: 3.0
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
