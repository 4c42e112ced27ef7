"""Whether a command is allowed, which value should be in force, and getting it there.

A command becomes a claim, and the device is kept at the value of the claim that wins. Once none is
left, what they have overwritten is put back. Read `claims` for who wins, `commander` for the way of
a command, and `reconciler` for all that happens later.
"""
