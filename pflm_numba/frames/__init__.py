"""Model frames: reading a table's columns as numbers or factors, and tracking missing values."""
