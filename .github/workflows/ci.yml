name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  ci:
    strategy:
      fail-fast: false
      matrix:
        image: ["debian:12", "debian:13"]
    runs-on: ubuntu-latest
    container:
      image: ${{ matrix.image }}
      # GNU Radio's stream buffers live in shared memory, of which a container has little by default.
      options: --init --shm-size 1g
    timeout-minutes: 45
    steps:
      # ./run installs everything else.
      - name: Install git
        run: apt-get update -qq && apt-get install -y -qq --no-install-recommends ca-certificates git
      - uses: actions/checkout@v4
      - run: .ci/run
