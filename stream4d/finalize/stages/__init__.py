"""The built-in scan-end stages."""
