"""Laws for the spots, one to a file."""
