"""How often tests reject, and how often notes appear."""
