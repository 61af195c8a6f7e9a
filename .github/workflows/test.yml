name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # On Linux, every test that needs only Node. Elsewhere, those that assume nothing of the system.
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        node: [20, 26]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - if: runner.os == 'Linux'
        run: make test test-long
      # With no install scripts there is no fs-ext, so the lock is the one that users without a compiler get.
      - if: runner.os != 'Linux'
        shell: bash
        run: |
          npm ci --ignore-scripts
          npm run build
          node test/run.js core
