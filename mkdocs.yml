site_name: dplast
site_dir: results/site
strict: true
use_directory_urls: false
hooks: [scripts/site_hooks.py]
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
plugins: [search]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}
not_in_nav: /files/
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true}
nav:
  - Overview: index.md
  - Start: [install.md, guide.md, gallery.md]
  - Topics:
      - meshes.md
      - records.md
      - environments.md
      - species.md
      - integrity.md
      - fracture.md
      - convergence.md
      - fitting.md
  - Evidence: [verification.md, validation.md, plate.md, study.md, performance.md]
  - Look-up: [reference.md, theory.md, troubleshooting.md, contributing.md]
