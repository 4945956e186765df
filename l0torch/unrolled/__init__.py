"""The learned parts of unrolled networks, and their storage."""
