"""How work runs: a step maps tiles to tiles, whose files are the store, the checkpoint and a large result."""
