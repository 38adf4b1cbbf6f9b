"""Finding curves in a table, giving them a grid, and filling their gaps."""
