"""What is read off a problem besides its value: bounds, Greeks, chains and decisions."""
