"""Plain and guided MUSE: all that the mean rests on. It is right for any guide."""
