"""The science, as plain functions on arrays: no files, sockets or plots."""
