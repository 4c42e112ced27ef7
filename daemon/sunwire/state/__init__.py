"""The file that outlives the process. Each part owns the type of its own section."""
