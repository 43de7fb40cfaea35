"""The engine for point releases, whose cost does not grow as the flow gets faster."""
