"""The status page, /metrics and /healthz. Imported only when `[http]` is set."""
