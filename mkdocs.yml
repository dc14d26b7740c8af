# `make docs` builds the manual from this file. tests/test_docs.py runs the pages' examples in the order of `nav`.
site_name: afbench
site_description: A benchmark for audio fingerprinting systems.

theme:
  name: material
  font: false  # Use the system's fonts, so that the site loads nothing from other hosts.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

plugins:
  - search

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

# `mkdocs build --strict` turns each of these warnings into an error.
validation:
  nav:
    omitted_files: warn
    not_found: warn
    absolute_links: warn
  links:
    not_found: warn
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

nav:
  - Home: index.md
  - quickstart.md
  - concepts.md
  - Guides:
      - guides/pipeline.md
      - guides/rank-matchers.md
      - guides/add-your-matcher.md
      - guides/choose-a-threshold.md
      - guides/broadcast.md
      - guides/track-changes.md
      - guides/score-and-compare.md
      - guides/neural-models.md
      - guides/published-models.md
      - guides/real-audio.md
      - guides/add-a-distortion.md
      - guides/publish-a-dataset.md
      - guides/cluster.md
      - guides/timelines.md
  - method.md
  - results.md
  - Reference:
      - reference/installation.md
      - reference/cli.md
      - reference/api.md
      - reference/matcher-file.md
      - reference/built-in-matchers.md
      - reference/profiles.md
      - reference/suites.md
      - reference/run.md
      - reference/metrics.md
      - reference/datasets.md
      - reference/embeddings.md
      - reference/file-formats.md
      - reference/results-json.md
      - reference/pex-toolkit.md
  - upgrading.md
  - development.md
