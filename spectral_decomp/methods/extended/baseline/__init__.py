"""The shapes of baselines, and how they are learned."""
