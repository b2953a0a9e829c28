"""Maps between bases with different numbers of anyons."""
