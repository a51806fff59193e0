"""What ctest runs: install the build into a scratch folder, and test that copy."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

cmake, build = sys.argv[1:3]
if not (importlib.util.find_spec("pytest") and importlib.util.find_spec("pytest_timeout")):
    sys.exit("the tests need pytest: apt install python3-pytest python3-pytest-timeout")
with tempfile.TemporaryDirectory() as stage:
    subprocess.run([cmake, "--install", build], env={**os.environ, "DESTDIR": stage}, check=True)
    site = next(Path(stage).rglob("gr_slpisac")).parent
    sys.exit(subprocess.call([sys.executable, "-m", "pytest"], env={**os.environ, "PYTHONPATH": str(site)}))
