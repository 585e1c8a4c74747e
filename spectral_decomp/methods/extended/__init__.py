"""The default method: a noise model, a search that lowers one objective, and a coherent fit."""
