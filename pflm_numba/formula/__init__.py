"""From the text of a formula to its terms as written. Nothing here sees the data."""
