"""SunSpec Modbus: Fronius Datamanager and GEN24, and other makers."""
