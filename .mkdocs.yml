# The manual's site. `make docs` builds it into out/site.
site_name: mcident
site_dir: out/site
strict: true
use_directory_urls: false # so that the pages also open without a web server
exclude_docs: /scripts/

# The site must load nothing from other hosts. Web fonts and `repo_url` would do that.
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer]
extra:
  generator: false
extra_css: [site.css]

hooks: [docs/scripts/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            line_length: 88
            filters: ["!^_"]
            members_order: source

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - getting-started.md
  - glossary.md
  - Tutorials:
      - tutorials/locate.md
      - tutorials/vessels.md
      - tutorials/link.md
      - tutorials/receivers.md
      - tutorials/taylor.md
      - tutorials/reactor.md
  - Your rig and data:
      - experiment-file.md
      - rigs.md
      - receivers.md
      - networks.md
      - coils.md
      - unsteady-flow.md
      - data-files.md
  - Tools:
      - fits.md
      - locating.md
      - diagnosis.md
      - residence.md
      - detection.md
      - filters.md
      - batches.md
      - studies.md
      - figures.md
      - warnings.md
  - Scripts:
      - api.md
      - libraries.md
      - functions.md
      - classes.md
  - Background:
      - model.md
      - validation.md
      - case-studies.md
      - performance.md
      - architecture.md
