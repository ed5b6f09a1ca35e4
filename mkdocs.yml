site_name: coffea-massfit
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - analysis.md
  - methods.md
  - constraints.md
  - calibration.md
  - inputs.md
  - clusters.md
  - topologies.md
  - accuracy.md
  - performance.md
  - api.md
  - formats.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
