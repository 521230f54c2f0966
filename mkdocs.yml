site_name: musejax
site_dir: build/site
use_directory_urls: false # The site then opens from disk.
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from another host.
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Overview: index.md
  - Tutorials: [first-price.md, own-problem.md]
  - Guides: [contracts.md, models.md, greeks.md, actions.md, runs.md, command-line.md]
  - Background: [theory.md, limits.md, benchmarks.md]
  - reference.md
  - contributing.md

hooks: [scripts/mathml.py]
watch: [musejax]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_", "!^(as_state|by_grid|centre|draw|lanes|ready)$"] # These are internal.
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # One entry may describe several arguments.
