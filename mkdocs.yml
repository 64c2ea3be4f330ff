site_name: plnerf_jax
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: tools/
not_in_nav: |
  source/
  experiments-*.md
hooks: [docs/tools/hooks.py]
theme:
  name: readthedocs
  highlightjs: false
extra_css: [site.css]
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
nav:
  - index.md
  - Learn: [method.md, tour.md, library.md, extending.md, recipes.md, instant.md]
  - Use: [configuration.md, data.md, posing.md, captures.md, budget.md, runs.md, gpus.md, outputs.md, baking.md, viewer.md, web.md, experiments.md, paper.md, authors.md]
  - Measurements: [results.md, performance.md]
  - Reference: [settings.md, api.md, upgrading.md]
