"""Keeping export below a limit. It reads states, sends ordinary commands, and knows no vendor.

Start at `limiter`, which joins the devices to the `regulator`. The regulator and all that it uses
have no clock and do no I/O. Powers and the export limit are in W, and an inverter's limit is in %
of its rating. A grid reading is positive for import, so export is its negative.

The tuning numbers were found on simulated plants. Each one's comment says what it weighs up, and
the tests of this package are the check on a change to it.
"""
