"""The `Decomposition`: its table, maps, models, summary and file."""
