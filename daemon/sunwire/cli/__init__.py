"""Arguments, wiring and terminal output. Each command is a module with a `run(args)`."""
