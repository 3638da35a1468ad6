site_name: jaxmsp
site_description: Multistage stochastic linear programming with batched LP kernels in JAX
theme:
  name: readthedocs

nav:
  - Start here: index.md
  - Tutorials:
      - A first model: tutorial.md
      - A hydrothermal system: hydrothermal.md
      - From a record to next week's run: record-to-run.md
      - A battery with uncertain prices: battery.md
      - A PyPSA network: weather-years.md
      - An inventory under risk: inventory.md
  - Write a model:
      - Modelling: modelling.md
      - Fit noise to data: processes.md
      - Records and paths: records.md
      - Prices with memory, and hidden nodes: prices-and-beliefs.md
      - Integer variables: integers.md
      - Quadratic costs: quadratic.md
      - Start from PyPSA or linopy: pypsa.md
      - Come from SDDP.jl: from-sddp-jl.md
  - Solve it:
      - Methods, stopping and risk: methods.md
      - Know the gap: gaps.md
      - Prove the gap: bounds.md
      - Learn two stages from samples: sequential.md
      - Learn many stages from samples: sequential-multistage.md
      - Use many cores, devices and hosts: distributed.md
      - Keep compiled kernels: cache.md
      - Troubleshoot: troubleshooting.md
  - Use the policy:
      - Decide and simulate: policies.md
      - Water values: water-values.md
      - Test it on a record: backtests.md
      - Run again next week: later-runs.md
      - Hand a result on: reports.md
  - Check our claims:
      - What "proven" means: proofs.md
      - Performance: performance.md
      - Benchmarks and their models: benchmarks.md
      - Departures from the papers: departures.md
  - How it works:
      - Theory: theory.md
      - Training: training.md
      - Cycles with a slight discount: cycles.md
      - Infeasible and unbounded stages: feasibility.md
      - Kernels: kernels.md
      - Architecture: architecture.md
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
