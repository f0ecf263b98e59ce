site_name: jaxssm
strict: true
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
exclude_docs: tools/
extra_css: [style.css]
hooks: [docs/tools/notebooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
markdown_extensions: [attr_list, tables, pymdownx.highlight, pymdownx.superfences, toc: {permalink: true, toc_depth: 3}]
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
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - choosing.md
  - Tasks: [cleaning.md, quality.md, live.md, decompose.md, rhythms.md, dfa.md, cohorts.md, classify.md, spindles.md, beats.md, dcm.md]
  - For JAX users: [separation.md, kalman.md, nonlinear.md, factorial.md, switching.md, hmm.md, tuning.md]
  - Notebooks:
      - notebooks/1-decomposing-eeg.md
      - notebooks/2-the-differentiable-engine.md
      - notebooks/3-classifying-motor-imagery.md
      - notebooks/4-spindles-and-beats.md
      - notebooks/5-a-cohort-and-dcm.md
      - notebooks/6-the-cleaner-in-jax.md
  - Methods and accuracy:
      - Cleaning: methods/cleaning.md
      - Live cleaning: methods/live.md
      - Decomposition: methods/decompose.md
      - Dynamical factor analysis: methods/dfa.md
      - Classifiers: methods/classify.md
      - Spindles: methods/spindles.md
      - Heartbeats: methods/beats.md
      - Causal models: methods/dcm.md
      - Speed and memory: benchmarks.md
      - data.md
  - Look-up: [files.md, limits.md, glossary.md, papers.md, reference.md]
  - Developing: [architecture.md, extending.md]
