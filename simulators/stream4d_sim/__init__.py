"""Simulated specimens with known truth, a detector model, and camera senders."""
