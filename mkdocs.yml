# `make docs`. The hook adds the README, a page for each script of the gallery, and the reference.
site_name: jaxanyons
site_dir: build/docs
use_directory_urls: false
exclude_docs: |
  /site/*
  !/site/style.css
hooks: [docs/site/pages.py]
extra_css: [site/style.css]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - models.md
      - lattices.md
      - operators.md
      - rotations.md
      - field.md
      - eigensolvers.md
      - dynamics.md
      - circuits.md
      - observables.md
      - entanglement.md
      - levels.md
      - thermal.md
      - flux.md
      - checkpoints.md
      - devices.md
      - sharp-bits.md
  - Gallery: [gallery.md, paper.md]
  - Reference: [glossary.md, physics.md, api.md, cli.md, formats.md, performance.md, gpu.md, changelog.md]
  - Contributors: [contributing.md, kernels.md, solvers.md]

theme:
  name: material
  font: false  # Nothing is fetched from the network.
  features: [navigation.tabs, toc.integrate, content.code.copy, search.highlight]

validation:
  nav: {omitted_files: warn}
  links: {anchors: warn, unrecognized_links: warn}

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false  # One entry may describe two, as in "Lx, Ly".
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
