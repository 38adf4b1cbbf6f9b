"""Checks of a fit that need its training rows. None runs before it is asked for."""
