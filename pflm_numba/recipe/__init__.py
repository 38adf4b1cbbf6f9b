"""From a formula and data to a design, by a recipe that prediction replays."""
