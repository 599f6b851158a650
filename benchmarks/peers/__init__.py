"""Each front beside what its users would otherwise run."""
