"""What ctest runs: install the build into a scratch folder, and test that copy.

The tests' own packages go into an environment in the build folder, beside the system's NumPy.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

cmake, build = sys.argv[1:3]
python = Path(build, "test-venv", "bin", "python")
subprocess.run([sys.executable, "-m", "venv", "--system-site-packages", python.parents[1]], check=True)
subprocess.run(
    [python, "-m", "pip", "install", "--quiet", ".[test,cluster]", f"numpy=={np.__version__}"],
    env={**os.environ, "SKBUILD_CMAKE_DEFINE": "SLPISAC_KERNEL=OFF"},
    check=True,
)
with tempfile.TemporaryDirectory() as stage:
    subprocess.run([cmake, "--install", build], env={**os.environ, "DESTDIR": stage}, check=True)
    site = next(Path(stage).rglob("gr_slpisac")).parent
    sys.exit(subprocess.call([python, "-m", "pytest", "-n", "2"], env={**os.environ, "PYTHONPATH": str(site)}))
