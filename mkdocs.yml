site_name: simgpu
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/formulas.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

extra_css: [style.css]

nav:
  - Start here: index.md
  - Examples:
      - examples/expression.md
      - examples/two-studies.md
      - examples/group.md
      - examples/simulation.md
  - Guide: [covariates.md, methods.md, priors.md, tables.md, maps.md, groups.md, studies.md, gpu.md]
  - Evidence: [validation.md, validation-maps.md, performance.md, performance-maps.md, paper.md]
  - Reference:
      - api.md
      - reference/simgpu.md
      - reference/neuro.md
      - reference/study.md
      - reference/baselines.md
      - reference/priors.md
      - reference/theory.md
      - reference/plot.md
      - reference/datasets.md
  - upgrading.md
  - development.md
