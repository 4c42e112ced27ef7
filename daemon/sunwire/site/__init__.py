"""The whole site. It consumes states and sends ordinary commands, and knows no vendor."""
