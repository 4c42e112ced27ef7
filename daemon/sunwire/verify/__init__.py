"""Whether a plant's values agree with physics. Nothing here knows a vendor or a register.

`recorder` collects each device's readings in a `trace`, and `judge` turns those into checks.
`session` does that once for whoever asks, and `sentry` does it hour after hour in the daemon.
"""
