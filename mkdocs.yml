site_name: pmcalib
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
nav:
  - index.md
  - choosing.md
  - Methods:
      - flagp.md
      - gasp.md
      - svdgp.md
      - oss.md
      - nonseparable.md
  - Using it:
      - data.md
      - tables.md
      - noise.md
      - imperfect-runs.md
      - adapting.md
      - priors.md
      - varying.md
      - sampling.md
      - checking.md
      - diagnose.md
      - loo.md
      - pymc.md
      - extending.md
      - saving.md
      - sequential.md
      - history-matching.md
      - scaling-out.md
      - troubleshooting.md
  - Reference:
      - api.md
      - architecture.md
      - validation.md
      - benchmarks.md
