"""One serial port or TCP connection, carrying one exchange at a time."""
