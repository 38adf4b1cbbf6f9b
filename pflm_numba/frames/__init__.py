"""From a formula and data, as people have it, to a design."""
