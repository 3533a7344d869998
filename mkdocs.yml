site_name: jaxinv
theme:
  name: material
  font: false
  features: [content.code.copy]
extra_css: [tables.css]
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__"
not_in_nav: "results/*\npublished/*"
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension # equations become MathML, which needs no script
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warnings: false }
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-grid.md
      - tutorial-model.md
      - tutorial-own.md
      - tutorial-learning.md
      - tutorial-orders.md
  - Manual:
      - model.md
      - perishable.md
      - dual-sourcing.md
      - networks.md
      - cli.md
      - api.md
      - own-model.md
      - gradients.md
      - exact.md
      - learning.md
      - extending.md
      - files.md
      - data.md
      - planning.md
      - envs.md
  - results.md
  - performance.md
  - reference.md
  - code.md
