site_name: rareflow
site_description: A modelling language for rare events
strict: true

theme:
  name: readthedocs
  # Pygments highlights at build time instead, as it knows .rare through rareflow's own lexer.
  highlightjs: false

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
      - Dependence: dependence.md
      - Processes and fields: processes.md
      - Levels: levels.md
      - Solvers: solvers.md
      - Evidence: evidence.md
  - Questions:
      - Sensitivities: sensitivities.md
      - Sweep and solve: sweep-and-solve.md
  - Running:
      - Python: python.md
      - Command line: cli.md
      - Results: results.md
      - Plots and reports: reports.md
  - Reference:
      - Errors: errors.md
      - Glossary: glossary.md
      - Upgrading: upgrading.md
  - Background:
      - Methods: methods.md
      - Trust: trust.md
      - Papers: papers.md
      - Performance: performance.md
      - Architecture: architecture.md
