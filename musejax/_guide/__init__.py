"""The guide: a fitted stopping rule, its control variates and its audit rates."""
