"""From one option to a table of prices, and from a price to a vol."""
