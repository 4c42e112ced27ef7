"""Counters that never fall or leap, for devices and the site alike."""
