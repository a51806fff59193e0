"""The `slpisac` command: one module for each subcommand."""
