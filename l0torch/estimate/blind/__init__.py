"""Kernels that may have blurred a picture, each found in its own way."""
