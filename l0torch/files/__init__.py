"""Reads and writes images, stacks, scans, kernels, masks and safetensors files."""
