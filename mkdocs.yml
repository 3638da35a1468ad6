site_name: jaxmsp
site_description: Multistage stochastic linear programming with batched LP kernels in JAX
theme:
  name: readthedocs

nav:
  - Start here: index.md
  - Tutorial: tutorial.md
  - From a record to next week's run: record-to-run.md
  - How to:
      - Write a model: modelling.md
      - Fit noise to data: processes.md
      - Records and paths: records.md
      - Choose a method, a risk measure and a stop: methods.md
      - Know the gap: gaps.md
      - Use a policy: policies.md
      - Test it on a record: backtests.md
      - Run again next week: later-runs.md
      - Hand a result on: reports.md
      - Use integer variables: integers.md
      - Use quadratic costs: quadratic.md
      - Use prices with memory, and hidden nodes: prices-and-beliefs.md
      - Learn two stages from samples: sequential.md
      - Learn many stages from samples: sequential-multistage.md
      - Start from PyPSA or linopy: pypsa.md
      - Come from SDDP.jl: from-sddp-jl.md
      - Run on many devices: distributed.md
      - Keep compiled kernels: cache.md
      - Troubleshoot: troubleshooting.md
  - Worked examples:
      - Water values: water-values.md
      - Cycles with a slight discount: cycles.md
      - Weather years: weather-years.md
  - Background:
      - Theory: theory.md
      - What "proven" means: proofs.md
      - Departures from the papers: departures.md
      - Performance: performance.md
      - Benchmarks and their models: benchmarks.md
      - Architecture: architecture.md
      - Kernels: kernels.md
  - Reference:
      - Python API in brief: api.md
      - Python API in full: reference.md
      - Commands: commands.md
      - Model files: formats.md
      - SMPS: smps.md
      - Saved policies: policy-format.md
      - Glossary: glossary.md

validation:
  omitted_files: warn

markdown_extensions:
  - pymdownx.arithmatex:
      generic: true

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

extra_css:
  - site.css

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            filters: ["!^_"]
            members: false
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_unknown_params: false  # the fields of a dataclass may be inherited
              warn_missing_types: false
