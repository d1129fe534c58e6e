"""What a training run wrote, and how well it fits."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class TrainingReport:
    """The figures are taken over the whole grid and all networks. Shares run from 0 to 1."""

    name: str
    files: tuple[Path, ...]
    seed: int
    epochs: int
    accuracy: float
    """The share of states at which the network picks an action with the highest Q-value."""
    mean_absolute_error: float
    """Of the scores against the Q-values."""
    paper_accuracy: float | None
    paper_mean_absolute_error: float | None
    alert_share: float | None
    """For VerticalCAS, the share of random encounters that draw an alert."""
    seconds: float

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"files": [str(file) for file in self.files]}
