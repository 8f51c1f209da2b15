"""Ways to turn paths into a value and an error bar."""
