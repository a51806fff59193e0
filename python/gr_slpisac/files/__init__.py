"""Reading users' files, and writing ours safely."""

from gr_slpisac.files.array_files import read_arrays
from gr_slpisac.files.atomic import atomic_path, check_writable
from gr_slpisac.files.csv_files import write_csv
from gr_slpisac.files.paths import flowgraph_file
from gr_slpisac.files.tables import from_table, read_json, read_toml
from gr_slpisac.files.variables import Variables

__all__ = [
    "Variables",
    "atomic_path",
    "check_writable",
    "flowgraph_file",
    "from_table",
    "read_arrays",
    "read_json",
    "read_toml",
    "write_csv",
]
