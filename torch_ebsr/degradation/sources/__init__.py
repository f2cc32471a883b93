"""Sources: images that were degraded alike, from which the loop gets an `Observation` for each piece."""
