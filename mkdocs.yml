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
  - Denoise a scan:
      - guides/anatomical.md
      - guides/diffusion.md
      - series.md
      - report.md
      - formats.md
      - dicom.md
  - Denoise a study:
      - guides/cluster.md
      - guides/pipelines.md
      - cohorts.md
  - Measure SNR:
      - snr.md
      - guides/study.md
      - metrics.md
  - Check a scanner:
      - qa.md
      - stability.md
  - Run a node:
      - pacs.md
  - Extend it:
      - python.md
      - integrations.md
      - method-plugins.md
      - architecture.md
      - contributing.md
  - How it works:
      - apcas.md
      - noise.md
      - methods.md
      - benchmarks.md
  - Reference:
      - cli.md
      - upgrading.md
      - The samples: samples.md
      - reference/mri_lra.md
      - reference/mri_lra.quality.md
      - reference/mri_lra.cohort.md
      - reference/mri_lra.node.md
      - reference/mri_lra.methods.md
      - reference/results.md
      - reference/papers.md
