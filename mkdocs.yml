site_name: coffea-massfit
theme: readthedocs
nav:
  - index.md
  - Tutorial:
      - install.md
      - tutorial.md
      - top.md
  - Guides:
      - analysis.md
      - inputs.md
      - real-analysis.md
      - calibration.md
      - uncertainties.md
      - categories.md
      - limits.md
      - constraints.md
      - spins.md
      - planning.md
      - normalisation.md
      - clusters.md
      - topologies.md
      - extending.md
      - troubleshooting.md
  - Explanations:
      - methods.md
      - accuracy.md
      - performance.md
      - architecture.md
  - References:
      - command.md
      - settings.md
      - api.md
      - formats.md
      - constants.md
      - glossary.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_", "!^model_"]
validation:
  anchors: warn
  omitted_files: warn
