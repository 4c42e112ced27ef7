"""Any plain Modbus device, described by a TOML file instead of code."""
