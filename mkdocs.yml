site_name: jaxssm
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true, toc_depth: 3}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            filters: public
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Tasks: [cleaning.md, live.md, decompose.md, dfa.md, cohorts.md, classify.md, spindles.md, beats.md, dcm.md]
  - For JAX users: [kalman.md, factorial.md, switching.md, hmm.md, tuning.md]
  - Look-up: [files.md, limits.md, benchmarks.md, data.md, architecture.md, reference.md]
