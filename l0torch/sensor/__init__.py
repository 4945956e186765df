"""What happens to light after the optics: its curve, its noise and its limits."""
