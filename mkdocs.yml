site_name: jaxinv
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.tabs, navigation.footer]
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__"
not_in_nav: "results/*\npublished/*"
validation:
  anchors: warn
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension # equations become MathML, which needs no script
  - pymdownx.superfences
  - sane_lists
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/signatures.py]
            docstring_options: { warnings: false, returns_multiple_items: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_source: true
nav:
  - Home: index.md
  - Tutorials:
      - tutorial-grid.md
      - tutorial-model.md
      - tutorial-own.md
      - tutorial-learning.md
      - tutorial-orders.md
  - Models:
      - model.md
      - perishable.md
      - dual-sourcing.md
      - networks.md
      - own-model.md
      - extending.md
  - Methods:
      - simulation.md
      - searching.md
      - gradients.md
      - exact.md
      - learning.md
      - envs.md
  - Sales data:
      - data.md
      - files.md
      - planning.md
  - Reference:
      - api.md
      - reference/models.md
      - reference/demand.md
      - reference/policies.md
      - reference/own.md
      - reference/simulation.md
      - reference/search.md
      - reference/exact.md
      - reference/learning.md
      - reference/sales.md
      - reference/envs.md
      - reference/plots.md
      - cli.md
  - Evidence:
      - results.md
      - performance.md
  - Source:
      - code.md
      - engine.md
