# The tests that need no Linux tool, and the demo, on the other systems that users have.
name: Systems

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

env:
  ORT_DISABLE_TELEMETRY: "1"

defaults:
  run:
    shell: bash

jobs:
  macos:
    runs-on: macos-15
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: make demo
      - name: Test, skipping what needs a cross compiler or an emulator
        run: env -u CI make test
        env:
          PYTEST_ADDOPTS: --ignore-glob=tests/apps/test_android*

  windows:
    runs-on: windows-2025
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install --constraint constraints.txt --editable ".[dev]"
      - name: Run the demo in the system's own code page, on the vector kernel
        run: |
          jlcm demo 2>&1 | tee demo.log
          grep -aq "jlcm kernel (avx" demo.log
      # Left out: what needs a Unix compiler or fork, ExecuTorch's runtime, or coremltools' reader.
      - name: Test
        run: >
          env -u CI python -m pytest --numprocesses 2 --dist loadfile
          -k "not executorch and not every_target and not three_bundles"
          --ignore tests/apps --ignore tests/kernels
          --ignore tests/exporters/executorch --ignore tests/exporters/coreml
          --ignore tests/compression/decoders/test_faults.py
        env:
          PYTHONUTF8: "1" # The tests write their own files in the default encoding.
