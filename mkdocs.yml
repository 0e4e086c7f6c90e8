site_name: cbf_safety_filter
site_description: A control barrier function safety filter for robot arms
site_dir: out/site
strict: true
use_directory_urls: false  # so that the site also opens from a folder

nav:
  - Start:
      - Overview: index.md
      - install.md
      - your-robot.md
      - launch.md
      - upgrading.md
  - Guides:
      - moveit.md
      - trajectories.md
      - With a joystick: joystick.md
      - With a policy: policy.md
      - camera.md
      - real-arms.md
      - tuning.md
      - library.md
      - effort.md
  - Reference:
      - parameters.md
      - topics.md
      - shapes.md
      - faults.md
      - tools.md
      - api.md
      - status.md
      - validation.md
      - performance.md
  - Theory:
      - sampled-filter.md
      - The paper: theory.md
      - architecture.md

validation:
  nav:
    omitted_files: warn
  links:
    absolute_links: warn
    anchors: warn
    unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

hooks: [scripts/manual_hooks.py]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warnings: false}
            filters: ["!^_", "!_checked$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
