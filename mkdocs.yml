site_name: octrl-d3rlpy
site_description: From the logs of a physical system to a running controller
strict: true
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
extra_css: [site.css]
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

# Beside the manual, and reached by its links.
not_in_nav: |
  /evaluation/

nav:
  - Home: README.md
  - Tutorials:
      - A heater, from log to C: tutorial.md
      - d3rlpy.md
  - Guides: [data.md, real-plants.md, rewards.md, trust.md, running.md, deploy.md]
  - Reference:
      - Command line: cli.md
      - configuration.md
      - api.md
      - glossary.md
  - Background: [method.md, results.md]
  - Project: [CONTRIBUTING.md, DESIGN.md, CHANGELOG.md]

theme:
  name: material
  font: false # The site loads nothing from elsewhere.
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 4}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-"(),:=]+' # So that "uncertain" and f(name=...) are found by their words.
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
