"""How work runs: tiles, schedulers, checkpoints, progress, and where components are kept."""
