site_name: jaxmix
site_description: Finite mixture distributions, fitted by EM in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - A first fit: index.md
  - How to:
      - Control a fit: fitting.md
      - Fit rounded, tied or rare data: messy-data.md
      - Choose a family: families.md
      - Add and verify a family: new-family.md
      - Fit incomplete data: incomplete-data.md
      - Fit wide rows and embeddings: wide-rows.md
      - Fit regressions and groups: regression.md
      - Choose K: choosing.md
      - Use a prior, or let the fit choose K: priors.md
      - Classify: classifying.md
      - Get error bars: uncertainty.md
      - Differentiate a fit: gradients.md
      - Scale up: scaling.md
      - Plot: plots.md
      - Save and load: saving.md
      - Switch from scikit-learn or R: switching.md
  - Reference:
      - API: api.md
      - Mathematics: mathematics.md
      - Performance: performance.md
      - Limits: limits.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
markdown_extensions:
  - admonition
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
