"""The `planeslam` command. Only the module of the command that is run gets imported, so that `--help` is instant."""
