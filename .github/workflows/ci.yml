name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # Debian has both database servers, and the script installs them as root.
    container: python:3.11-bookworm
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests take the first release from the history.
          fetch-depth: 0
      - name: Add Python 3.13, for the runners and the ecosystem
        run: |
          python -m pip install uv
          UV_PYTHON_INSTALL_DIR=/opt/python uv python install 3.13
          ln -s /opt/python/cpython-3.13.*/bin/python3.13 /usr/local/bin/python3.13
      - name: Add micromamba, for Python 3.14 and the newest PostgreSQL
        uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - name: Run everything
        run: |
          git config --global --add safe.directory "$GITHUB_WORKSPACE"
          bash .ci/run
