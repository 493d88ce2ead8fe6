site_name: pymc_ms
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
strict: true
exclude_docs: "*.py"
validation:
  anchors: warn
  omitted_files: warn
hooks: [docs/hooks.py]
extra_css: [style.css]
nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - paper.md
      - glossary.md
      - msm.md
  - Analyses: []  # the hook lists the notebooks
  - Guide:
      - observation.md
      - data.md
      - families.md
      - formulas.md
      - Hidden states: hidden.md
      - cohorts.md
      - priors.md
      - fitting.md
      - predictions.md
      - Effects, costs and tables: reporting.md
      - checks.md
      - nonparametric.md
      - extending.md
      - saving.md
  - Look up:
      - troubleshooting.md
      - limits.md
      - reference.md
  - Evidence:
      - likelihood.md
      - method.md
      - validation.md
      - performance.md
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
