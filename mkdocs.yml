site_name: mri-lra
site_description: Denoise MR scans, measure their SNR, and run phantom QA.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [README.md, mri_lra]

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_overloads: false

nav:
  - Home: index.md
  - Upgrading: upgrading.md
  - Guides:
      - guides/anatomical.md
      - guides/diffusion.md
      - guides/fmriprep.md
      - guides/qsiprep.md
      - Weekly QA: qa.md
      - guides/study.md
      - guides/cluster.md
      - notebooks.md
      - training.md
      - pacs.md
      - The samples: samples.md
  - Using it:
      - cli.md
      - python.md
      - notebooks.md
      - training.md
      - pacs.md
      - formats.md
      - dicom.md
      - snr.md
      - report.md
      - metrics.md
      - cohorts.md
      - plugins.md
  - How it works:
      - apcas.md
      - series.md
      - methods.md
      - noise.md
      - benchmarks.md
  - API reference:
      - reference/mri_lra.md
      - reference/mri_lra.quality.md
      - reference/mri_lra.cohort.md
      - reference/mri_lra.methods.md
      - reference/results.md
      - reference/papers.md
  - Developing:
      - architecture.md
      - method-plugins.md
      - contributing.md
