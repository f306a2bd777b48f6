"""One module for each command. Its function `run` is the command, and its docstring the help."""
