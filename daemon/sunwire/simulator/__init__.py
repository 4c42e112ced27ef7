"""Devices on real sockets and pseudo-terminals.

Nothing here imports a driver or a codec: a table shared with them would hide a wrong entry.
"""
