"""A lower and an upper bound on the value, which hold whatever the guide."""
