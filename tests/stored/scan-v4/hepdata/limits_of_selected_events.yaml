# Written by coffea-massfit
dependent_variables:
- header:
    name: observed
  values:
  - value: 9.1212
  - value: 6.7909
- header:
    name: expected
  values:
  - errors:
    - asymerror:
        minus: -1.5136
        plus: 1.0767
      label: 1 sigma
    - asymerror:
        minus: -1.5136
        plus: 4.6631
      label: 2 sigma
    value: 4.4581
  - errors:
    - asymerror:
        minus: -1.4164
        plus: 1.255
      label: 1 sigma
    - asymerror:
        minus: -1.4164
        plus: 4.337
      label: 2 sigma
    value: 4.5451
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
