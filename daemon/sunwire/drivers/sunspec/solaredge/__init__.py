"""A SolarEdge's batteries, which stand outside its SunSpec models."""
