site_name: recsurv-sm
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
exclude_docs: "*.py"
extra_css: [css/extra.css]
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
            extensions: [docs/signatures.py]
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
  - From a question to a model: choosing.md
  - Coming from R, Stata or PHReg: coming-from-r.md
  - Worked analyses:
      - Sick leave: sick-leave.md
      - A trial: worked-analysis.md
      - Episodes and death: death.md
      - Prevalence: prevalence.md
  - Data:
      - From dates to rows: episodes.md
      - Reading files: files.md
      - Formulas: formulas.md
  - Models:
      - Unknown earlier episodes: unknown-histories.md
      - Imputation: imputation.md
      - Likelihood or imputation?: imputers.md
      - Cox models: cox.md
      - Random effects and splines: random-effects.md
      - Counts: com-poisson.md
      - Simulation: simulation.md
  - Results:
      - Tests and diagnostics: inference.md
      - Prediction: prediction.md
      - Plots: plots.md
      - Tables, pooling and saving: tables.md
  - Validation and speed:
      - Unknown histories: validation-imputers.md
      - Reproducing the miRecSurv paper: validation-package-paper.md
      - Prevalence: validation-prevalence.md
      - Performance: performance.md
      - Cores and machines: clusters.md
  - Reference:
      - Command line: command-line.md
      - API: api.md
      - Architecture: architecture.md
