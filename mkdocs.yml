site_name: pymc_ms
theme: readthedocs
strict: true
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - observation.md
  - data.md
  - families.md
  - Formulas and missing covariates: formulas.md
  - Hidden states: hidden.md
  - cohorts.md
  - priors.md
  - fitting.md
  - predictions.md
  - Effects, costs and tables: reporting.md
  - checks.md
  - nonparametric.md
  - extending.md
  - msm.md
  - saving.md
  - troubleshooting.md
  - limits.md
  - method.md
  - validation.md
  - performance.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            force_inspection: true
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
