site_name: mmvdist
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false  # so that the built pages open from the disk
hooks: [manual/hooks.py]
extra_css: [manual.css]
nav:
  - index.md
  - Tutorials:
      - tutorials/scan.md
      - tutorials/echoes.md
      - tutorials/xarray.md
      - tutorials/mcmc.md
      - gallery/index.md
  - Ideas:
      - model.md
      - coming_from.md
      - choosing.md
  - MRI:
      - commands.md
      - formats.md
      - export.md
      - mri.md
      - fitting.md
      - corrections.md
      - epi.md
      - design.md
  - Any signal:
      - python.md
      - image_prior.md
      - records.md
      - ias.md
      - vbjs.md
      - bsbl.md
      - variational.md
      - extending.md
  - Error bars:
      - reliability.md
      - uncertainty.md
      - samplers.md
  - Running:
      - study.md
      - cluster.md
      - stores.md
      - speed.md
  - Reference:
      - api.md
      - development.md
markdown_extensions:
  - tables
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members: false
            docstring_options: {warnings: false}
