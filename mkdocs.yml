site_name: otuq
site_description: Uncertainty studies on expensive simulation codes
strict: true
# So that the pages open from the disk, with no server.
use_directory_urls: false
exclude_docs: |
  /*.py
  __pycache__/
hooks: [docs/attachments.py]

theme:
  name: material
  font: false
  features: [navigation.sections, toc.integrate, navigation.footer, content.code.copy]
  palette: { primary: blue grey, accent: blue }

validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            # What reports and workflows use among themselves.
            filters:
              - "!^_"
              - "!^(title|measures|glossary|row_title|has_unit|answer|tables|views|announced|nested_dict|of|adapter|running)$"
              - "!^(values_at|deviations|warnings_on|keeping|with_outputs|finished|require_finished|at_times|request|remove_list)$"

nav:
  - Start:
      - index.md
      - methods.md
      - recipes.md
      - studies.md
      - openturns.md
  - The problem:
      - inputs.md
      - fitting.md
      - imprecise.md
      - calibration.md
      - models.md
      - codes.md
      - store.md
      - tables.md
      - results.md
  - Spread and bounds:
      - propagation.md
      - wilks.md
      - exact.md
      - tolerancing.md
  - Failure:
      - reliability.md
      - systems.md
      - form.md
      - sampling.md
      - active-kriging.md
      - settled.md
      - monotone.md
      - monotonicity.md
  - Sensitivity and surrogates:
      - sensitivity.md
      - screening.md
      - correlations.md
      - chaos.md
      - kriging.md
      - saving.md
  - Teaching:
      - courses.md
      - notebooks/labs/README.md
      - glossary.md
  - Reference:
      - reference.md
      - limits.md
      - benchmarks.md
      - architecture.md
