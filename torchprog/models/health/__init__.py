"""The physics-regularised health model of Hajiha et al.: is a machine degrading, or working harder?"""

from torchprog.models.health.model import HealthModel

__all__ = ["HealthModel"]
