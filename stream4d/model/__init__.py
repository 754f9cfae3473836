"""The nouns that every layer shares: events, settings, calibration and data types."""
