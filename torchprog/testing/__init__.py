"""The contract that every remaining-life model keeps, as checks to run on your own: `check_model(MyModel)`."""

from torchprog.testing.checks import CHECKS, check_model
from torchprog.testing.trial import Trial, reload_together

__all__ = ["CHECKS", "Trial", "check_model", "reload_together"]
