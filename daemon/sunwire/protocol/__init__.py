"""Requests to bytes, and bytes to checked replies. No I/O."""
