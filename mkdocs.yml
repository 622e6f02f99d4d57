site_name: rareflow
site_description: A modelling language for rare events
strict: true

theme:
  name: readthedocs
  # Pygments highlights at build time instead, as it knows .rare through rareflow's own lexer.
  highlightjs: false

plugins:
  - search
  - mkdocstrings:
      custom_templates: docs/templates
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # The types of `**keywords` are in a TypedDict, where the parser does not look.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            members_order: source
            merge_init_into_class: true
            overloads_only: true
            heading_level: 3
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_labels: false
            show_source: false

hooks:
  - docs/api_reference.py

extra_css:
  - images/manual.css

markdown_extensions:
  - codehilite:
      guess_lang: false
  - toc:
      permalink: true

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Gallery: gallery.md
  - Coming from OpenTURNS or UQpy: migrating.md
  - Modelling:
      - Language: language.md
      - Distributions: distributions.md
      - Your own data: data.md
      - Dependence: dependence.md
      - Processes and fields: processes.md
      - Models with a memory: states.md
      - Tables and equations: tables.md
      - Levels: levels.md
      - Solvers: solvers.md
      - Python solvers: functions.md
      - Programs: programs.md
      - Slow solvers: surrogate.md
      - Evidence: evidence.md
  - Questions:
      - Sensitivities: sensitivities.md
      - Targets: targets.md
      - Sweep and solve: sweep-and-solve.md
      - Optimise and calibrate: design.md
  - Running:
      - Python: python.md
      - Command line: cli.md
      - Workers and clusters: workers.md
      - The store: store.md
      - Results: results.md
      - Plots and reports: reports.md
  - Reference:
      - API: api.md
      - Errors: errors.md
      - Glossary: glossary.md
      - Upgrading: upgrading.md
  - Background:
      - Methods: methods.md
      - Trust: trust.md
      - Papers: papers.md
      - Performance: performance.md
      - Architecture: architecture.md
