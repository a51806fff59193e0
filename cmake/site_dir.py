"""Print where a package goes under the given prefix, relative to it: a folder that Python searches, if any."""

import site
import sys
from pathlib import Path

prefix = Path(sys.argv[1]).resolve()
searched = [Path(folder) for folder in site.getsitepackages() if Path(folder).parents[2] == prefix]
fallback = f"lib/python{sys.version_info.major}.{sys.version_info.minor}/site-packages"
print(searched[0].relative_to(prefix) if searched else fallback)
