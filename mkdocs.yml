# `mkdocs build --strict` writes the manual to site/, and `mkdocs serve` shows it.
site_name: agfgen
site_description: Solve PDEs on any shape without meshing it
use_directory_urls: false
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, agfgen]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /files/

theme:
  name: material
  font: false # or they would be fetched from the web
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:Choices", "docs/hooks.py:Constructors", "docs/hooks.py:Measures"]
            docstring_style: numpy
            docstring_section_style: list
            members: false # each entry lists its public ones
            merge_init_into_class: true
            separate_signature: true
            line_length: 1000 # wrapping would need a formatter
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start:
      - agfgen: index.md
      - tutorial.md
      - examples.md
      - from_ufl.md
  - Flows:
      - cases.md
      - flows.md
  - Shapes:
      - geometry.md
      - refinement.md
      - materials.md
      - surfaces.md
      - images.md
  - Your own PDE:
      - forms.md
      - solvers.md
  - Running:
      - output.md
      - storage.md
      - progress.md
      - mpi.md
      - kernels.md
  - Look-up:
      - Reference:
          - All names: reference.md
          - reference/geometry.md
          - reference/spaces.md
          - reference/forms.md
          - reference/solving.md
          - reference/files.md
      - errors.md
      - glossary.md
  - Background:
      - method.md
      - paper.md
      - performance.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
