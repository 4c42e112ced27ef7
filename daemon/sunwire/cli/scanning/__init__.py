"""The parts of `sunwire scan`."""
