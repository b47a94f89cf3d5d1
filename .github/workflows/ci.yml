name: CI

on:
  push:
  pull_request:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.stage }} on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, python: "3.11", stage: lowest }
          - { os: ubuntu-latest, python: "3.13", stage: newest }
          - { os: ubuntu-latest, python: "3.13", stage: checks }
          - { os: macos-latest, python: "3.13", stage: newest }
          - { os: windows-latest, python: "3.13", stage: newest }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run ${{ matrix.stage }}
        shell: bash
