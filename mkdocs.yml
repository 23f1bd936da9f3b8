site_name: decongest
use_directory_urls: false  # So that the built site also opens from its files.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [README.md, CONTRIBUTING.md, examples]

# The hooks add every page that is not named here: to the section named after its folder, or else to "More".
nav:
  - Home: index.md
  - Start: [tutorial.md, concepts.md, choosing.md, investing.md]
  - Use: [scenarios.md, networks.md, inputs.md, results.md, studies.md, python.md, co-simulation.md]
  - Extend: [plugins.md, mechanism-kit.md, strategic-play.md]
  - Mechanisms: []
  - How it works: [models.md, three-phase.md, planner.md, validation.md, performance.md, architecture.md]
  - Reference: [settings.md, api.md, references.md, contributing.md]

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

markdown_extensions:
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # As GitHub makes anchors.
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - {name: mermaid, class: mermaid, format: !!python/name:pymdownx.superfences.fence_code_format }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            preload_modules: [agents, grid, markets, scenarios]
            docstring_style: null
            filters: ["!^_"]
            inherited_members: [tables]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            heading_level: 2
