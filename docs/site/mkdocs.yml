# `./run docs` builds the pages in the folder above into site/.
site_name: gsopt
docs_dir: ..
site_dir: ../../site
exclude_docs: site/
use_directory_urls: false  # so that the pages open from a disk
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the fonts would come from the network
  features: [content.code.copy, navigation.sections, navigation.footer]
extra_css: [style.css]
markdown_extensions:
  - admonition
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

hooks: [home.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [./docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - index.md
  - Tutorials:
      - tutorials/phase_diagram.md
      - tutorials/own_loss.md
      - tutorials/model.md
  - Guides:
      - choosing.md
      - losses.md
      - sweeps.md
      - models.md
      - estimators.md
      - selection.md
      - scale.md
      - defaults.md
  - Interface:
      - reference.md
      - interface/solves.md
      - interface/losses.md
      - interface/penalties.md
      - interface/solvers.md
      - interface/criteria.md
      - interface/operators.md
      - interface/nn.md
      - interface/estimators.md
      - interface/sweep.md
      - interface/plot.md
  - Evidence:
      - benchmarks.md
      - papers.md
      - data.md
  - contributing.md
