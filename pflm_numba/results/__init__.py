"""The fit as users meet it: its methods, summary, plots and file."""
