site_name: torchnpsem
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            heading_level: 2
            members_order: source
nav:
  - index.md
  - getting-started.md
  - examples.md
  - interface.md
  - files.md
  - commands.md
  - choosing.md
  - columns.md
  - training.md
  - networks.md
  - speed.md
  - method.md
  - results.md
  - paper.md
  - limits.md
  - extending.md
  - api.md
  - changelog.md
  - architecture.md
extra_css: [tables.css]
