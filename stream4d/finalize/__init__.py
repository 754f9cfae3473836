"""What happens after the last frame: the stages and their runner."""
