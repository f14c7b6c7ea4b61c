site_name: gpufilt
site_description: Fast image filters for NumPy and CuPy
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: _tools/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

hooks: [docs/_tools/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/_tools/imported.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: public
            heading_level: 2
            line_length: 90
            merge_init_into_class: true
            members_order: alphabetical
            separate_signature: true
            show_root_toc_entry: false
            show_source: false

nav:
  - Tutorial: index.md
  - Tasks:
      - tasks/photos.md
      - tasks/microscopy.md
      - tasks/geotiff.md
      - tasks/training.md
      - tasks/video.md
      - tasks/own-filter.md
  - Topics:
      - filters.md
      - borders-and-types.md
      - batch.md
      - formats.md
      - large-data.md
      - devices.md
      - fusing.md
      - migrating.md
      - performance.md
  - Reference:
      - reference/gpufilt.md
      - reference/io.md
      - reference/masks.md
      - reference/effects.md
      - reference/command.md
  - Inside:
      - architecture.md
      - gpu.md
