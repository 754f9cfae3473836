"""Operators: what is computed from every frame as it arrives."""
