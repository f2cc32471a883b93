"""A quick first look at a whole batch, which decides whether anything is amiss."""
