"""Greeks and scenarios."""
