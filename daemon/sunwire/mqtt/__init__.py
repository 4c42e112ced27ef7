"""Devices on MQTT, and commands from it.

`bridge` knows the topics, and hands its messages to `client`, which stays connected. Its `outbox`,
its `quarantine` and its subscriptions outlast an outage. All that belongs to one `connection` is
dropped with it.

A receipt is the broker's PUBACK for a message of QoS 1. Events, in the outbox, are all messages
that are not retained, and so results too.
"""
