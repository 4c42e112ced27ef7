"""Modbus TCP for other programs."""
