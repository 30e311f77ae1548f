"""The table that a write goes to. Each engine that can write has a module here."""
