"""Setting up and controlling from the page. Imported only with `setup = true` in `[http]`.

Only `routes` and `gate` know HTTP. Every change of the configuration goes through `settings`.
"""
