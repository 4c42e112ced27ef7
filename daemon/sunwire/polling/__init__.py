"""When each device is read, and what is believed of its answers."""
