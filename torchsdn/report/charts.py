"""From states to one or two drawn coordinates: in flat space, on a torus, on a sphere, and for a flock."""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchsdn.parts.spaces import FLAT, Space
from torchsdn.report.canvas import LARGEST


@dataclass
class Chart:
    labels: list[str]  # of the drawn coordinates
    periods: tuple[float, ...]  # of the same; inf where one does not wrap
    #: (d, drawn). On a globe, a third column points to the viewer.
    basis: np.ndarray | None = None
    note: str = ""
    #: Whether points of the plane are drawn by their angle.
    by_angle: bool = False
    #: Set where only positions are drawn: from a state to its velocity in the picture, or zeros if it has none.
    heading: np.ndarray | None = None

    @property
    def globe(self) -> bool:
        return self.basis is not None and self.basis.shape[1] == 3

    def project(self, states: np.ndarray) -> np.ndarray:
        if self.by_angle:
            return np.arctan2(states[..., 1:], states[..., :1]) % math.tau
        return states if self.basis is None else states.clip(-LARGEST, LARGEST) @ self.basis[:, :2]

    def behind(self, states: np.ndarray) -> np.ndarray:
        """Which states lie on a globe's far side."""
        return (
            states @ self.basis[:, 2] < 0
            if self.basis is not None and self.globe
            else np.zeros(states.shape[:-1], bool)
        )


def chart_of(states: np.ndarray, space: Space | None, pulled: tuple[bool, ...] | None) -> Chart:
    """For states of shape (states, agents, d). ``pulled`` marks the coordinates that the links act on."""
    d, space = states.shape[2], space or FLAT
    if space.confines and not space.wraps:
        return Chart(["angle"], (math.tau,), by_angle=True) if d == 2 else _globe(states)
    carried = np.zeros(d, bool) if pulled is None else ~np.array(pulled)
    # Coordinates that move although no link pulls them are positions, which the others steer.
    if (states[0][:, carried] == states[-1][:, carried]).all():
        return _flat(states, np.arange(d), space.periods(d), "state", "coordinate")
    chart = _flat(states, np.flatnonzero(carried), space.periods(d), "position", "position")
    assert chart.basis is not None
    heading = np.zeros_like(chart.basis)
    if 2 * carried.sum() == d:
        heading[~carried] = chart.basis[carried]
    return replace(chart, heading=heading)


def _flat(states: np.ndarray, columns: np.ndarray, periods: tuple[float, ...], one: str, each: str) -> Chart:
    d, chosen = states.shape[2], np.eye(states.shape[2])[:, columns] if len(columns) < states.shape[2] else None
    if len(columns) <= 2:
        labels = [one] if len(columns) == 1 else [f"{each} 0", f"{each} 1"]
        return Chart(labels, tuple(periods[k] for k in columns), chosen)
    if min(periods[k] for k in columns) < math.inf:
        # A mixture of coordinates would have no period.
        basis, note = np.eye(d)[:, columns[:2]], f"the first 2 of {len(columns):,} {each}s"
        return Chart([f"{each} 0", f"{each} 1"], tuple(periods[k] for k in columns[:2]), basis, note)
    # Principal axes of the first and last states, scaled so that nothing overflows.
    ends = np.nan_to_num(states[[0, -1]].reshape(-1, d)[:, columns])
    ends = ends / (np.abs(ends).max() or 1)
    _, lengths, axes = np.linalg.svd(ends - ends.mean(0), full_matrices=False)
    basis = axes[:2].T * np.sign(axes[[0, 1], np.abs(axes[:2]).argmax(1)])
    share = np.square(lengths[:2] / lengths[0]).sum() / np.square(lengths / lengths[0]).sum() if lengths[0] else 1
    note = f"projected from {len(columns):,} dimensions, with {share:.0%} of the variance"
    basis = basis if chosen is None else chosen @ basis
    return Chart(["principal axis 1", "principal axis 2"], (math.inf,) * 2, basis, note)


def _globe(states: np.ndarray) -> Chart:
    """Seen from outside, from the side on which most agents end."""
    d, ends, note = states.shape[2], np.nan_to_num(states[[0, -1]]), "on the sphere; its far side is faint"
    frame = np.eye(3)
    if d > 3:
        points = np.concatenate([ends.reshape(-1, d), np.zeros((1, d))])
        _, lengths, axes = np.linalg.svd(points, full_matrices=False)
        frame, share = axes[:3].T, np.square(lengths[:3]).sum() / np.square(lengths).sum()
        note = f"on a sphere in {d:,} dimensions, projected onto 3 with {share:.0%} of the squares"
    mean = ends[1].mean(0) @ frame
    around, up = math.atan2(mean[1], mean[0]), math.atan2(mean[2], math.hypot(mean[0], mean[1]))
    # Neither from a pole nor from the equator, where the globe's lines would look flat.
    up = math.copysign(min(max(abs(up), 0.3), 0.9), up)
    viewer = np.array([math.cos(up) * math.cos(around), math.cos(up) * math.sin(around), math.sin(up)])
    right = np.array([-math.sin(around), math.cos(around), 0])
    return Chart(["", ""], (math.inf,) * 2, frame @ np.column_stack([right, np.cross(viewer, right), viewer]), note)


def cut_at_seams(lines: np.ndarray, periods: tuple[float, ...]) -> tuple[list[np.ndarray], np.ndarray]:
    """Lines of shape (lines, points, 2) in pieces, and the line that each is from.

    Each stretch takes the shorter way round. Where that crosses a seam, it leaves at one edge and enters at the other.
    """
    wraps = np.isfinite(periods)
    size = np.where(wraps, periods, 0)
    turns = np.round(np.diff(lines, axis=1) / periods) if wraps.any() else np.zeros((len(lines), 0, 2))
    pieces: list[np.ndarray] = []
    owners: list[int] = []
    for owner, (line, turn) in enumerate(zip(lines, np.nan_to_num(turns), strict=True)):
        first, entry = 0, line[:0]
        for at in np.flatnonzero(turn.any(1)).tolist():
            start, step = line[at], line[at + 1] - turn[at] * size - line[at]
            edge = np.where(turn[at] < 0, size, 0)
            crossings = sorted(((edge[k] - start[k]) / (step[k] or 1), k) for k in np.flatnonzero(turn[at]))
            for share, k in crossings:
                pieces.append(np.concatenate([entry, line[first : at + 1], [start + share * step]]))
                start = start + np.eye(2)[k] * turn[at] * size
                first, entry = at + 1, (start + share * step)[None]
        pieces.append(np.concatenate([entry, line[first:]]))
        owners += [owner] * (len(pieces) - len(owners))
    return pieces, np.array(owners, np.int64)


def cut_at_horizon(lines: np.ndarray, behind: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Lines in pieces that keep to one side of a globe, the line that each is from, and whether it is behind."""
    pieces, owners, sides = [], [], []
    for owner, (line, side) in enumerate(zip(lines, behind, strict=True)):
        firsts = [0, *np.flatnonzero(side[1:] != side[:-1]) + 1]
        pieces += [line[max(a - 1, 0) : b] for a, b in zip(firsts, [*firsts[1:], len(line)], strict=True)]
        owners += [owner] * len(firsts)
        sides += side[firsts].tolist()
    return pieces, np.array(owners), np.array(sides)
