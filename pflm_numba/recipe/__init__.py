"""From a formula and data to a `Design`, by a `Recipe` that prediction reapplies to new data."""
