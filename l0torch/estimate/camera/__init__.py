"""Estimates a camera's noise, JPEG compression, clipping, normalisation and borders."""
