# `zensical build --strict` builds the manual, and `zensical serve` shows it.
site_name: mgd_jax
site_description: Learn from a stream with no learning rate, regularizer or model to pick.
site_dir: build/site
use_directory_urls: false

nav:
  - index.md
  - idea.md
  - Guides:
      - streams.md
      - networks.md
      - mixing.md
      - panels.md
      - studying.md
  - gallery.md
  - Going further:
      - choosing.md
      - tables.md
      - optax.md
      - checkpoints.md
      - black_box.md
      - sweeps.md
      - algorithms.md
      - extending.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/streams.md
      - benchmarks/networks.md
      - benchmarks/mixing.md
      - benchmarks/regret.md
      - benchmarks/settings.md
      - benchmarks/speed.md
      - benchmarks/data.md
  - Reference:
      - reference/index.md
      - reference/estimators.md
      - reference/linear.md
      - reference/predictors.md
      - reference/masters.md
      - reference/mixing.md
      - reference/simulation.md
      - reference/problems.md
      - reference/experts.md
      - reference/meta.md
      - reference/domains.md
      - reference/regularizers.md
      - reference/bounds.md
      - reference/plot.md
      - reference/testing.md

theme:
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - search.highlight

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  # Formulas become MathML in the build, so a page loads no script from elsewhere.
  - l2m4m:LaTeX2MathMLExtension

validation:
  invalid_links: true
  invalid_link_anchors: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            extensions: [docs/.build/public_names.py]
            filters: ["!^_", "!^tree_"]
            line_length: 80
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
