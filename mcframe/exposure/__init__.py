"""A book's value on each path at future dates, and what that costs in credit and funding."""
