name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: ${{ matrix.targets }} on Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 50
    strategy:
      fail-fast: false
      matrix:
        include:
          - {python: "3.11", targets: test}  # PyMC 5
          - {python: "3.12", targets: lint test}  # PyMC 6
          - {python: "3.12", targets: test-slow}
          - {python: "3.11", targets: test-install}
          - {python: "3.12", targets: test-install}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.targets }} PYTHON=python
