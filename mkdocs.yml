site_name: laxjax
site_description: Batched, differentiable optimal control with discrete and continuous controls
strict: true
use_directory_urls: false
validation: {anchors: warn, omitted_files: warn}
exclude_docs: "*.py*\n__pycache__/"
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]
nav:
  - index.md
  - Learn:
      - Tutorial: tutorial.md
      - applications.md
      - Coming from other tools: coming-from.md
  - Use:
      - modelling.md
      - scheduling.md
      - kinks.md
      - recipes.md
      - controls.md
      - closed-loop.md
      - nonlinear.md
      - nonlinear-recipes.md
      - derivatives.md
      - learning.md
      - batches.md
      - fleets.md
      - compiling.md
      - statuses.md
  - Understand:
      - method.md
      - algorithms.md
      - accuracy.md
      - performance.md
      - architecture.md
  - Look up:
      - reference.md
      - api.md
markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: []}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
hooks: [docs/equations.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            line_length: 80
            docstring_options: {warn_missing_types: false}
