# `make docs` builds this into site/. It opens from the disk, and loads nothing from any other host.
site_name: torchsdn
strict: true
use_directory_urls: false
exclude_docs: /site/*.py
hooks: [docs/site/pages.py]
extra_css: [site/style.css]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.betterem: {smart_enable: all} # so that the star of x* is no emphasis
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that a code host gives.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: table
            heading_level: 3
            line_length: 90
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start here: [tutorial.md, concepts.md]
  - Models and runs: [models.md, gallery.md, optimizers.md, runs.md, extending.md, torch.md]
  - The command: [configuration.md, files.md, cluster.md, tensorboard.md]
  - Research: [paper.md, research.md, phase.md, limit.md, exact.md]
  - Reference: [api.md, conf.md, formats.md, rounding.md, performance.md, architecture.md]
