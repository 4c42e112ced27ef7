"""The vocabulary that every other part shares: fields, controls, identity, errors."""
