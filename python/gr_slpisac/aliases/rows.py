"""The rows of a table of aliases."""

# For each old module, the modules that hold its names now.
Homes = dict[str, tuple[str, ...]]


def moved(old: str, new: str, modules: str) -> Homes:
    """The rows for modules that kept their names, and went from one package to another."""
    return {f"{old}.{module}": (f"{new}.{module}",) for module in modules.split()}
