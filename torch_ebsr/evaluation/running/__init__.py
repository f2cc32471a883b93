"""Building, calling and timing the methods that are compared."""
