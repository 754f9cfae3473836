"""Frames on disk, written so that killing the process cannot harm those already there.

HDF5 only lays out the future EMD's header, before the first frame. Plain writes then add the
frames, and a journal lists those that are safely there. The header is put in at the end, and can
be put in again if that is interrupted.
"""
