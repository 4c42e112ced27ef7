"""Keeping export below a limit. It reads states, sends ordinary commands, and knows no vendor."""
