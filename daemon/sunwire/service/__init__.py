"""The daemon: its parts wired together, and its manners towards the system."""
