site_name: cfda-jax
theme:
  name: material
  font: false
exclude_docs: "*.py"
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      toc_depth: 3
exclude_docs: "*.py"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # The docstrings give the types, and scikit-learn's fit takes keywords that they leave out.
            docstring_options: {warnings: false}
            inherited_members: true
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            extensions: [docs/public_names.py]
nav:
  - Start: index.md
  - guide.md
  - workflow-logs.md
  - input-formats.md
  - command-line.md
  - from-r.md
  - curves.md
  - methods.md
  - studies.md
  - birth-and-death.md
  - scale.md
  - saved-models.md
  - performance.md
  - reference.md
  - api.md
  - architecture.md
