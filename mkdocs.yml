site_name: coffea-massfit
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - analysis.md
      - real-analysis.md
      - calibration.md
      - constraints.md
      - spins.md
      - planning.md
      - inputs.md
      - normalisation.md
      - clusters.md
      - topologies.md
      - extending.md
  - Explanation:
      - methods.md
      - accuracy.md
      - performance.md
  - Reference:
      - glossary.md
      - api.md
      - constants.md
      - formats.md
      - architecture.md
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
