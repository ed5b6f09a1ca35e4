dependent_variables:
- header:
    name: $-2\,\Delta\ln L$
  values:
  - value: 14.781
  - value: 12.17
  - value: 9.4594
  - value: 6.8803
  - value: 4.597
  - value: 2.7631
  - value: 1.387
  - value: 0.42471
  - value: 0.0
  - value: 0.1592
  - value: 0.66677
  - value: 1.2182
  - value: 1.8618
  - value: 2.2153
  - value: 3.1235
  - value: 4.1477
  - value: 5.2999
independent_variables:
- header:
    name: N
    units: GeV
  values:
  - value: 25.96
  - value: 32.477
  - value: 38.995
  - value: 45.512
  - value: 52.029
  - value: 58.546
  - value: 65.064
  - value: 71.581
  - value: 78.098
  - value: 81.284
  - value: 84.469
  - value: 87.655
  - value: 90.84
  - value: 94.025
  - value: 97.211
  - value: 100.4
  - value: 103.58
