"""How the built-in systems' networks are made: value iteration, then a fit to the Q-values."""

from systems.training.pipeline import NAMES, Progress, TrainingReport, train

__all__ = ["NAMES", "Progress", "TrainingReport", "train"]
