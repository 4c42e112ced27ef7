"""Whether a command is allowed, which value should be in force, and getting it there."""
