"""How close fits are to mgcv's."""
