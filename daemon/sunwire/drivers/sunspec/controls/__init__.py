"""Commands to register writes, model by model."""
