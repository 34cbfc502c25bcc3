"""Read the tables that other tools write: meters' logs and bandwidth traces. See docs/reference/logs.md."""
