"""One module for each command, with its `run(arguments)`. The flags are in `parser`."""
