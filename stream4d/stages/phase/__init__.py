"""Phase imaging."""
