"""The paper's bike-sharing data, and simulated data with a known truth."""

from gplsiam.datasets.bike import load_bike_sharing
from gplsiam.datasets.scenarios import SCENARIOS, Truth, simulate

__all__ = ["SCENARIOS", "Truth", "load_bike_sharing", "simulate"]
