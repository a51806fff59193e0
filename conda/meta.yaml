# UNTESTED: this recipe has never been built, since the project is developed without conda.
# From the repository's root: conda build -c conda-forge conda
{% set found = load_file_regex(load_file="../python/gr_slpisac/version.py",
                               regex_pattern='__version__ = "([^"]+)"', from_recipe_dir=True) %}

package:
  name: gr-slpisac
  version: "{{ found.group(1) }}"

source:
  # The last commit, which leaves out a checkout's .venv and build folders.
  git_url: ..

build:
  number: 0
  skip: true  # [not linux or py<310]
  script:
    - {{ PYTHON }} -m pip install . --no-deps --no-build-isolation -vv
    - mkdir -p "$PREFIX/share/gnuradio/grc/blocks"
    - cp -r grc/. "$PREFIX/share/gnuradio/grc/blocks"
  entry_points:
    - slpisac = gr_slpisac.cli.main:main
    - slpisac-base-station = gr_slpisac.cli.main:base_station
    - slpisac-user = gr_slpisac.cli.main:user

requirements:
  build:
    - {{ compiler("cxx") }}
    - cmake >=3.18
    - ninja
  host:
    - python
    - pip
    - scikit-build-core >=0.10
    - pybind11 >=2.12
  run:
    - python
    - gnuradio-core >=3.10,<3.11
    - numpy >=1.21
    - scipy >=1.8
    - matplotlib-base >=3.5
    - h5py >=3.6
    - pyzmq >=22
    - sigmf >=1.14
    - threadpoolctl >=3
    - tqdm >=4.60
    - tomli >=2  # [py<311]

test:
  imports:
    - gr_slpisac.blocks
    - gr_slpisac.kernel._kernel
  commands:
    - slpisac --help

about:
  summary: Symbol-level precoding for integrated sensing and communication in GNU Radio
  description: |
    A precoder for constant-modulus MIMO-OFDM frames with low range-Doppler sidelobes, and radar blocks for their
    echoes. Add gnuradio-grc for GNU Radio Companion, gnuradio-qtgui and pyqtgraph for the displays, and
    gnuradio-uhd for USRPs.
  license: GPL-3.0-or-later
  license_file: LICENSE
