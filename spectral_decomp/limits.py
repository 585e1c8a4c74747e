"""Sizes past which the package refuses, or stops and flags. The docs list them from here."""

MIN_CHANNELS = 5
MAX_CHANNELS = 131_072
MAX_COMPONENTS = 500
MAX_SETTINGS_BYTES = 1_000_000
MAX_TABLE_BYTES = 500_000_000
MAX_REGION_BYTES = 5_000_000
