version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.11"
  jobs:
    build:
      html:
        - IGMTRANS_PUBLISH_DOCS=1 python -m sphinx -W docs "$READTHEDOCS_OUTPUT/html"

python:
  install:
    - method: pip
      path: .
      extra_requirements: [docs]

sphinx:
  configuration: docs/conf.py
