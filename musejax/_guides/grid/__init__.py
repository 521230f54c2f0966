"""Values on a grid, by backward induction."""
