"""When each device is read and written, and what is remembered of it."""
