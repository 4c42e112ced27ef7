"""The configuration file: its shape, its defaults, and the checks across its parts."""
