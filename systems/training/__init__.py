"""How the built-in systems' networks are made: value iteration, then a fit to the Q-values."""

from systems.training.pipeline import NAMES, Progress, train
from systems.training.report import TrainingReport

__all__ = ["NAMES", "Progress", "TrainingReport", "train"]
