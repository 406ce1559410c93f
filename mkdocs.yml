site_name: napari-invprob
site_description: Imaging inverse problems in napari, with settings chosen from the data
use_directory_urls: false  # The site then also opens from a folder, without a server.
strict: true

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [scripts/manual/pages.py]
watch: [README.md, src]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [scripts/manual/docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            inherited_members: false
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

# A page that is not listed joins the section of its folder, or else the last one.
nav:
  - Start: index.md
  - Tutorials:
      - tutorials/deconvolution.md
      - tutorials/molecules.md
      - tutorials/spots.md
      - tutorials/experiment.md
  - Jobs:
      - deconvolution.md
      - learned.md
      - localization.md
      - molecule-tables.md
      - sources.md
      - compressive.md
      - tomography.md
      - sim.md
      - modalities.md
  - Everyday use:
      - panel.md
      - findings.md
      - files.md
      - screening.md
      - choosing-lambda.md
      - comparing.md
      - recipes-and-files.md
      - experiments.md
      - large-data.md
  - Python:
      - python.md
      - reference/package.md
      - reference/operators.md
      - reference/costs.md
      - reference/solvers.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/gate.md
      - benchmarks/deconvolution.md
      - benchmarks/learned.md
  - More:
      - glossary.md
      - upgrading.md
      - architecture.md
