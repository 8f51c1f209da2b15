"""Record NumPy code once, and replay it with its derivatives. Internal."""
