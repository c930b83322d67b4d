"""Scoring one file of poses against another."""

from dataclasses import dataclass
from pathlib import Path

from planeslam_ros.errors import PlaneslamError
from planeslam_ros.geometry.arrays import Floats
from planeslam_ros.recordings.trajectories import read_poses
from planeslam_ros.recordings.trajectories.pairing import in_seconds, paired
from planeslam_ros.recordings.trajectories.trajectory import RELATIONS_LAYOUT, Relations, Trajectory
from planeslam_ros.results.scores import (
    Comparison,
    RelationErrors,
    TrajectoryErrors,
    compare_relations,
    compare_trajectories,
    trajectory_errors,
)

__all__ = ["Evaluation", "evaluate", "evaluate_files", "read_trajectory", "trajectory_errors"]

_W_FIRST = [0, 1, 2, 3, 5, 6, 7, 4]
"""The columns of a row that holds `qw qx qy qz`, in TUM's order."""
_CLEARLY_BETTER = 3.0  # times by which RPE must fall in the other order; in the wrong one it is about the motion itself
_ROUNDING = 1e-3  # m of RPE that tell nothing


@dataclass(frozen=True)
class Evaluation:
    """A score, what it sums up, what was chosen, and what was skipped or had to be assumed."""

    errors: TrajectoryErrors | RelationErrors
    comparison: Comparison
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def evaluate(estimate: Path, reference: Path, estimate_topic: str = "", reference_topic: str = "") -> Evaluation:
    """Score a trajectory against another, or against relations. The content tells the formats."""
    ours = _trajectory(estimate, estimate_topic)
    theirs = read_poses(reference, reference_topic, "--reference-topic")
    if isinstance(theirs, Relations):
        ours = in_seconds(ours)
        return Evaluation(*compare_relations(ours.rows, theirs.rows), ours.notes, ours.warnings + theirs.warnings)
    ours, theirs = paired(ours, theirs)
    errors, comparison = compare_trajectories(ours.rows, theirs.rows)
    warnings = ours.warnings + theirs.warnings + _order_warning(ours, theirs, errors)
    return Evaluation(errors, comparison, ours.notes + theirs.notes, warnings)


def evaluate_files(estimate: Path, reference: Path) -> TrajectoryErrors | RelationErrors:
    """The score alone."""
    return evaluate(estimate, reference).errors


def read_trajectory(path: Path) -> Floats:
    """The rows of `stamp x y z qx qy qz qw`, in seconds and metres."""
    return in_seconds(_trajectory(path)).rows


def _trajectory(path: Path, topic: str = "") -> Trajectory:
    found = read_poses(path, topic, "--estimate-topic")
    if isinstance(found, Relations):
        raise PlaneslamError(
            f"{path} has no column of unit quaternions; rows of `{RELATIONS_LAYOUT}` can only be the reference"
        )
    return found


def _order_warning(ours: Trajectory, theirs: Trajectory, errors: TrajectoryErrors) -> tuple[str, ...]:
    """Of a table without a heading whose quaternions fit the other's far better if w comes first."""
    fits = {}
    for unnamed in (each for each in (ours, theirs) if not each.is_named):
        rows = (each.rows[:, _W_FIRST] if each is unnamed else each.rows for each in (ours, theirs))
        drift = trajectory_errors(*rows).rpe_translation
        if _CLEARLY_BETTER * drift < errors.rpe_translation - _ROUNDING:
            fits[unnamed.name] = drift
    if not fits:
        return ()
    name = min(fits, key=fits.__getitem__)
    return (
        f"{name} is read as `qx qy qz qw`, but RPE would be {fits[name]:.4f} m with w first; "
        "if that is its order, give it the heading `stamp x y z qw qx qy qz`",
    )
