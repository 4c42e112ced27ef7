"""One serial port or TCP connection, carrying one exchange at a time.

Start at `line`. It opens its port as often as needed, and each opening is a `channel`.
"""
