"""The Fronius Interface Protocol: inverters and sensor cards on Solar Net."""
