# ./run docs builds this into build/site.
site_name: gr-slpisac
site_description: Symbol-level precoding for integrated sensing and communication in GNU Radio
site_dir: build/site
# The pages then open straight from the disk.
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: |
  /site/*.py
  __pycache__/
watch: [README.md, python]
extra_css: [site/style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections, toc.follow]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: /tests/
nav:
  - Home: index.md
  - Using it:
      - install.md
      - tutorial.md
      - An experiment: experiment.md
      - Your own precoder: own-precoder.md
      - lab-guide.md
      - emulator.md
  - How it works:
      - algorithm.md
      - peak.md
      - zone.md
      - link.md
      - radar.md
      - paper.md
      - performance.md
      - architecture.md
  - Reference:
      - blocks.md
      - commands.md
      - scenarios.md
      - formats.md
  - Python API:
      - reference/index.md
      - files: reference/files.md
      - waveform: reference/waveform.md
      - design: reference/design.md
      - link: reference/link.md
      - radar: reference/radar.md
      - sim: reference/sim.md
      - scenario: reference/scenario.md
      - calibration: reference/calibration.md
      - testbed: reference/testbed.md
      - blocks: reference/blocks.md
      - experiments: reference/experiments.md
      - radio: reference/radio.md

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: mermaid
          class: mermaid
          format: !!python/name:pymdownx.superfences.fence_code_format

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            # The source is read and never imported, so the build needs no GNU Radio.
            allow_inspection: false
            docstring_style: google
            extensions: [docs/site/members.py]
            filters: public
            members_order: [__all__, source]
            group_by_category: false
            heading_level: 1
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
