"""What the author of a product subclasses and reads."""
