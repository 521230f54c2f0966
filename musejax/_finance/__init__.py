"""Models, payoffs and market inputs, and `bermudan`, which makes a `Problem` of them."""
