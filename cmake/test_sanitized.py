"""Run the kernel's tests on a given build of it, in place of the installed one."""

import importlib.util
import sys

import pytest

NAME = "gr_slpisac.kernel._kernel"

spec = importlib.util.spec_from_file_location(NAME, sys.argv[1])
if spec is None or spec.loader is None:
    sys.exit(f"{sys.argv[1]} is not a Python extension")
sys.modules[NAME] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[NAME])
# A sanitizer writes its report and aborts, so the tests' output must not be held back.
# The search over hard frames reaches no other code of the kernel, and would take minutes here.
TESTS = ["tests/design/test_kernel.py", "tests/design/test_peak_kernel.py"]
sys.exit(pytest.main(["-q", "--capture=sys", "-k", "not on_batches", *TESTS]))
