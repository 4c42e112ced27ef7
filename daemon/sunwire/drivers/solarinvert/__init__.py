"""SolarInvert SI-Modbus: solar, wind and battery inverters."""
