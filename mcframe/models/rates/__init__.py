"""Short-rate models."""
