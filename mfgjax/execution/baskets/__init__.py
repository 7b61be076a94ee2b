"""An order for many names. Amounts have the paths first, then the names, then any cells of time."""
