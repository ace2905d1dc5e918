site_name: recsurv-sm
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: "*.py"
hooks: [docs/mathml.py]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_", "!^(to|from)_state$"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Getting started: index.md
  - Worked analyses:
      - A cohort, to a paper's table: worked-analysis.md
      - From dates to rows: episodes.md
      - Prevalence: prevalence.md
      - Coming from R: coming-from-r.md
  - Models:
      - Formulas: formulas.md
      - Cox models: cox.md
      - Unknown earlier episodes: imputation.md
      - Choosing an imputer: imputers.md
      - COM-Poisson: com-poisson.md
      - Simulation: simulation.md
  - Results:
      - Tests and diagnostics: inference.md
      - Prediction: prediction.md
      - Plots: plots.md
      - Tables, pooling and saving: tables.md
  - Validation and speed:
      - The package paper: validation-package-paper.md
      - The imputers: validation-imputers.md
      - Prevalence: validation-prevalence.md
      - Performance: performance.md
      - Cores and machines: clusters.md
  - Reference:
      - Command line: command-line.md
      - Reading files: files.md
      - API: api.md
      - Architecture: architecture.md
