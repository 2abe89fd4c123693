site_name: botorch_epal
site_description: Multi-objective Bayesian optimisation that knows when to stop
use_directory_urls: false

theme:
  font: false
  features: [content.code.copy, navigation.sections, toc.integrate]

nav:
  - Home: index.md
  - walkthrough.md
  - Recipes:
      - recipes/botorch-loop.md
      - recipes/cheaper-information.md
      - recipes/report.md
      - recipes/optuna.md
      - recipes/ax.md
      - recipes/lab-sheet.md
      - recipes/lab-questions.md
      - recipes/cluster.md
      - recipes/gpu.md
      - recipes/spaces.md
      - recipes/preferences.md
      - recipes/own-table.md
  - Reference:
      - glossary.md
      - reference.md
      - promise.md
      - trials.md
      - checkpoints.md
      - models.md
  - Background:
      - benchmarks.md
      - derivation.md
      - paper.md
      - architecture.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The options' part of a docstring is added when its module is imported.
            extensions: [docs_extension.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
