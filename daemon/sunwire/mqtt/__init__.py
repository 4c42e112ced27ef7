"""Topics, payloads and Home Assistant discovery."""
