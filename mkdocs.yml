site_name: gplsiam
site_description: Generalized partially linear single-index additive models in Python
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
markdown_extensions: [tables, fenced_code]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
nav:
  - Start: index.md
  - Your study:
      - Mixtures and structured indices: structure.md
      - Series and forecasts: series.md
      - Lag-response surfaces: lags.md
      - Repeated measures: subjects.md
      - Cohorts and matched sets: survival.md
      - Surveys and imputations: surveys.md
      - Shared and unknown indices: discovery.md
  - Which options go together: combinations.md
  - Formulas: formulas.md
  - Basis size, adaptive smooths and regions: smooths.md
  - Families: families.md
  - Reading the summary: summary.md
  - Prediction and plots: prediction.md
  - Effects: effects.md
  - Dependent and uneven noise: noise.md
  - Tests and checks: checking.md
  - Coming from mgcv, gratia or statsmodels: coming-from.md
  - Large data: large-data.md
  - scikit-learn: sklearn.md
  - Saved models: saving.md
  - Errors and limits: errors.md
  - The method: method.md
  - Accuracy and speed: accuracy.md
  - Architecture: architecture.md
  - API reference: api.md
