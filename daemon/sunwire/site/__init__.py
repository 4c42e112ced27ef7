"""The whole site: its totals, its counters and the grid reading."""
