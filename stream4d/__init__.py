"""Live 4D-STEM processing."""
