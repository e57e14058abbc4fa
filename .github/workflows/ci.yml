name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          # .ci/run installs from this clone by git, which wants its whole history.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: .ci/run

  tests:
    name: ${{ matrix.os }}, ${{ matrix.versions }} versions
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        versions: [oldest, newest]
        include:
          - versions: oldest
            python: "3.11"
          - versions: newest
            python: "3.x"
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # The tests run in the unpacked source distribution, which shows that it is whole.
      - name: Unpack the source distribution
        run: |
          python -m pip install build
          python -m build --sdist
          python -m tarfile --extract dist/*.tar.gz unpacked
          mv unpacked/igmtrans-* sdist
          touch sdist/constraints.txt
      - name: Choose the oldest dependencies
        if: matrix.versions == 'oldest'
        run: python .ci/oldest.py > sdist/constraints.txt
      - name: Install and test
        working-directory: sdist
        run: |
          python -m pip install -c constraints.txt -e '.[test]'
          python -m pytest -q -n auto
