"""The default method's search: one objective for the whole map, and the moves that lower it."""
