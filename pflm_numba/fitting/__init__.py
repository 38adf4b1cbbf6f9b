"""From a source of rows to the facts of a fit."""
