"""Implements the ``l0torch`` command: its flags, its jobs and its messages."""
