"""One module or folder for each command: its mathematics and its defaults."""
