site_name: trjax
site_description: Trust-region optimisation as a JAX function.
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Getting started: index.md
  - Errors and intervals: errors.md
  - Difficult fits: fits.md
  - Roots and fixed points: equations.md
  - Choosing a solver: solvers.md
  - Parts of your own: parts.md
  - Convex sets: sets.md
  - L1 penalties: l1.md
  - General constraints: constraints.md
  - Large sparse problems: sparse.md
  - Rotations and poses: manifolds.md
  - Sums of elements: structured.md
  - Without derivatives: search.md
  - Batches, devices and precision: batches.md
  - Derivatives: derivatives.md
  - Statuses: statuses.md
  - Steps, checkpoints and plots: stepping.md
  - Coming from another library: migrating.md
  - Methods: methods.md
  - Benchmarks: benchmarks.md
  - API: api.md
  - Bibliography: bibliography.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
