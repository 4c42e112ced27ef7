"""TOML files as people save them: the configuration and register maps."""
