site_name: aiida-scgw
site_dir: build/site
strict: true
use_directory_urls: false
theme: {name: readthedocs, highlightjs: false}
hooks: [tools/site_hooks.py]
validation: {anchors: warn, omitted_files: warn}
markdown_extensions:
  - toc: {permalink: true, slugify: !!python/name:markdown.extensions.toc.slugify_unicode }
nav:
  - index.md
  - tutorial.md
  - Guides: [bands.md, schemes.md, ladders.md, basis-sets.md, spin.md, checks.md, workflows.md, batch.md, cluster.md, restarts.md, queries.md, structures.md, python.md]
  - Look-up: [reference.md, formats.md, limits.md]
  - Method: [method.md, finite-size.md, basis-limit.md, conventions.md]
  - Evidence: [validation.md, performance.md]
  - architecture.md
