"""Finds the orientation of a crystal from the disks of one pattern."""
