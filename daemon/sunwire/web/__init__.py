"""The page and the routes that only read. Imported only when `[http]` is set."""
