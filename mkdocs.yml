site_name: ttosc_jax
site_description: Service deployment and task routing for edge networks
strict: true
use_directory_urls: false  # so that the site also works from a folder
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [reference/tables.css]
hooks: [docs/reference/generate.py]
exclude_docs: |
  *.py
  __pycache__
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
            # These have no underscore, but are internal.
            filters:
              - "!^(_|check_|rooms?|axes|on$|fixed_curvature|load_at|marginal_s|queue_capacity|surplus_s)"
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
nav:
  - index.md
  - Tutorials:
      - For researchers: tutorial-researchers.md
      - For operators: tutorial-operators.md
  - How to, in research:
      - library.md
      - extending.md
      - sweeps.md
      - tasks.md
      - adapters.md
      - accelerators.md
  - How to, in operation:
      - planning.md
      - rules.md
      - topologies.md
      - operating.md
      - kubernetes.md
  - Explanations:
      - model.md
      - costs.md
      - dynamics.md
      - policies.md
      - generalist.md
      - pretrained.md
      - bound.md
      - configuration.md
      - architecture.md
  - Results:
      - performance.md
      - reproduction.md
  - Reference:
      - glossary.md
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - files.md
      - runs.md
