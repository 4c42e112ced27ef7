"""Devices on MQTT, and commands from it.

`bridge` knows the topics, and hands its messages to `client`, which stays connected. What must
outlast an outage is in the `outbox`. All else belongs to one `connection`, and is dropped with it.
"""
