site_name: torch_engsf
site_description: Batched, differentiable ensemble data assimilation in PyTorch

theme:
  name: material
  font: false  # no requests to other sites
  features: [content.code.copy]

nav:
  - Getting started: index.md
  - Choosing a filter: choosing-a-filter.md
  - Your own model: own-model.md
  - Running a filter: running.md
  - Any likelihood: likelihoods.md
  - Sensors and space: space.md
  - Inversion: inversion.md
  - Your own data: data-files.md
  - Training: training.md
  - Scaling out: scaling-out.md
  - Configuration and outputs: configuration.md
  - Comparing runs: comparing.md
  - The methods: methods.md
  - The paper: paper.md
  - Scores: scores.md
  - Speed: speed.md
  - Architecture: architecture.md
  - API reference: api.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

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
            merge_init_into_class: true
            separate_signature: true
            members_order: source
