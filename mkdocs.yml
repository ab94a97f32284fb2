site_name: dolfinx-qoest
site_description: Quasi-optimal nonconforming methods for DOLFINx, with strictly equivalent error estimators

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Getting started:
      - installation.md
      - tutorial.md
      - porting.md
      - gallery.md
  - Using it:
      - loads.md
      - problems.md
      - methods.md
      - command-line.md
      - cluster.md
  - Reference:
      - mathematics.md
      - performance.md
      - api.md
      - architecture.md

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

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
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
