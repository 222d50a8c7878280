site_name: etajax
site_dir: build/site
exclude_docs: "*.py\n__pycache__/"
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
markdown_extensions:
  - attr_list
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: {permalink: true, toc_depth: 2}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            show_bases: false
            show_root_toc_entry: false
            show_source: true
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
      - recipes.md
      - names.md
      - glossary.md
  - Problems:
      - problems.md
      - paths.md
      - cross-validation.md
      - glm.md
      - images.md
      - programs.md
      - graphs-and-transport.md
      - training.md
      - models.md
      - plots.md
      - scikit-learn.md
      - migrating.md
  - Solving:
      - derivatives.md
      - stopping.md
      - solvers.md
      - eta-trick.md
      - smooth-solvers.md
      - majorization.md
      - devices.md
      - extending.md
      - architecture.md
      - benchmarks.md
  - Reference:
      - api/etajax.md
      - api/etajax.losses.md
      - api/etajax.penalties.md
      - api/etajax.constraints.md
      - api/etajax.operators.md
      - api/etajax.solvers.md
      - api/etajax.surrogates.md
      - api/etajax.models.md
      - api/etajax.sklearn.md
      - api/etajax.cvxpy.md
      - api/etajax.optax.md
      - api/etajax.plot.md
