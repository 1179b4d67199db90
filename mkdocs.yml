# `mkdocs build --strict` checks every page and runs no code. `make docs` also runs the tutorials.
site_name: pmcalib
site_description: Bayesian calibration of computer models in PyMC
copyright: pmcalib is under the Apache-2.0 licence.
# Plain page.html links, so that site/index.html also opens without a server.
use_directory_urls: false

theme:
  name: material
  font: false  # The reader's own fonts: the site asks nothing of any other host.
  icon:
    logo: material/chart-bell-curve
  favicon: assets/favicon.svg
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: custom
      accent: custom
      toggle: {icon: material/weather-night, name: Switch to dark mode}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: custom
      accent: custom
      toggle: {icon: material/weather-sunny, name: Switch to light mode}
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - navigation.top
    - search.highlight
    - search.suggest
    - toc.follow
extra_css:
  - assets/site.css

exclude_docs: |
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - attr_list
  - def_list
  - footnotes
  - md_in_html
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.snippets: {check_paths: true, dedent_subsections: true, base_path: !relative $config_dir}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks:
  - scripts/docs_site/links.py
  - scripts/docs_site/mathml.py
  - scripts/docs_site/tutorials.py

plugins:
  - search:
      separator: '[\s\-_,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      custom_templates: scripts/docs_site/templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [scripts/docs_site/docstrings.py]
            # Some entries describe the keywords behind `**options`.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: alphabetical
            group_by_category: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            show_symbol_type_toc: true

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/index.md
      - Start here:
          - tutorials/first-calibration.md
          - tutorials/diagnose.md
      - The five methods:
          - tutorials/flagp.md
          - tutorials/gasp.md
          - tutorials/svdgp.md
          - tutorials/oss.md
          - tutorials/nonseparable.md
          - tutorials/compare.md
      - Going further:
          - tutorials/sequential.md
          - tutorials/own-parts.md
      - Case studies:
          - case-studies/al5083.md
          - case-studies/cu_flyer.md
  - How-to guides:
      - Your data:
          - data.md
          - tables.md
          - imperfect-runs.md
          - noise.md
      - Emulators:
          - adapting.md
          - checking.md
          - plots.md
      - Models:
          - simulators.md
          - priors.md
          - varying.md
          - multi-source.md
          - extending.md
          - pymc.md
          - approximations.md
      - Posteriors:
          - sampling.md
          - diagnose.md
          - loo.md
          - saving.md
          - troubleshooting.md
      - Simulator runs:
          - scaling-out.md
          - sequential.md
          - history-matching.md
  - Methods:
      - choosing.md
      - flagp.md
      - gasp.md
      - svdgp.md
      - oss.md
      - nonseparable.md
      - Discrepancies:
          - basis-discrepancy.md
          - orthogonal.md
          - many-sites.md
      - Evidence:
          - validation.md
          - benchmarks.md
  - Reference:
      - api.md
      - glossary.md
      - From another package: coming-from.md
      - bibliography.md
      - From the docstrings:
          - reference/data.md
          - reference/designs.md
          - reference/emulators.md
          - reference/models.md
          - reference/parts.md
          - reference/posteriors.md
          - reference/checks.md
          - reference/plots.md
          - reference/datasets.md
      - The project:
          - architecture.md
