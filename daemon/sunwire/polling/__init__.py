"""When each device is read, and what is believed of its answers.

Start at `poller`. It asks the `identifier` who answers, has the `state_builder` turn each reading
into a state, and publishes that on the `device`, where the consumers observe it.
"""
