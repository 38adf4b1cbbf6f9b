"""The public result of a fit: its methods, predictions, summary and plots."""
