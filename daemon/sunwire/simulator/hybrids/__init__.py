"""The hybrids that have a register map, from their makers' tables. None was checked on hardware."""
