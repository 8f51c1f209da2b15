"""Give a recording's steps, and where needed its corners, a width that a derivative can see."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from mcframe.arrays import Array, Value
from mcframe.compiler.elementary import maximum, minimum
from mcframe.compiler.formulas import ELEMENTARY, fused
from mcframe.engine.replaying import CHECK_NOISE, Replay
from mcframe.numerics.indicator import sharp_step, smooth_step
from mcframe.replay.program import Program
from mcframe.replay.recording import Nodes, Recording
from mcframe.risk.recorded import Recorded

_NOISE = attrs.evolve(CHECK_NOISE, paths=range(512))
_PROBED_TOGETHER = 2**13


def _rounding(gap: Value, width: Value) -> Value:
    """What a hinge gains when it is averaged over Epanechnikov's kernel."""
    u = minimum(abs(gap) * (1.0 / width), 1.0)
    return width * (0.1875 - 0.5 * u + u * u * (0.375 - 0.0625 * u * u))


@fused(continuous=True)
def _soft_maximum(a: Value, b: Value, width: Value) -> Value:
    return maximum(a, b) + _rounding(a - b, width)


@fused(continuous=True)
def _soft_minimum(a: Value, b: Value, width: Value) -> Value:
    return minimum(a, b) - _rounding(a - b, width)


@fused(continuous=True)
def _soft_absolute(x: Value, width: Value) -> Value:
    return abs(x) + 2.0 * _rounding(x, width)


@fused()
def _extrapolated(narrow: Value, twice_as_wide: Value) -> Value:
    """The mix that cancels the leading bias."""
    return narrow + (narrow - twice_as_wide) * (1 / 3)


@fused()
def _extrapolated_if_bent(narrow: Value, twice_as_wide: Value) -> Value:
    return narrow + (narrow - twice_as_wide)


_SOFT: dict[Any, Any] = {
    sharp_step.formula.number: smooth_step,  # type: ignore[attr-defined]
    ELEMENTARY["maximum"].number: _soft_maximum,
    ELEMENTARY["minimum"].number: _soft_minimum,
    ELEMENTARY["absolute"].number: _soft_absolute,
}


def _gaps(recorded: Recorded, nodes: Nodes) -> Array:
    """How far each node is past its step or corner, on some paths."""
    recording = recorded.recording
    first = recording.first_arg(nodes)
    second = np.where(
        recording.counts[nodes] > 1, recording.args[recording.starts[nodes + 1] - 1], 0
    )
    args, back = np.unique(np.r_[first, second], return_inverse=True)
    is_row, values = recording.widths[args] == 0, np.empty((args.size, _NOISE.size))
    values[~is_row] = recording.image[recording.places[args[~is_row]], None]
    program = Program.of(recording, args[is_row].tolist())
    values[is_row] = Replay(program, recorded.simulation).sample(_NOISE)
    return np.subtract(*np.split(values[back], 2))


def _scales(gaps: Array) -> tuple[Array, Array]:
    """Each row's spread, and its distance to the nearest value that many paths have."""
    gaps = np.where(np.isfinite(gaps), gaps, 0.0)  # A comparison with infinity never changes.
    ordered = np.sort(gaps, axis=1)
    low, high = ordered[:, [int(0.16 * gaps.shape[1]), int(0.84 * gaps.shape[1])]].T
    spread = np.where(high > low, (high - low) / 2, gaps.std(axis=1))
    spread = np.where(spread > 1e-12 * np.abs(high), spread, 0.0)
    atoms = np.where(ordered[:, 4:] == ordered[:, :-4], np.abs(ordered[:, 4:]), np.inf)
    return spread, atoms.min(axis=1)


@attrs.frozen(eq=False)
class Softened:
    """A recording with a second copy of its totals, whose widths are parameters."""

    recording: Recording
    totals: tuple[int, ...]
    slots: Nodes
    """Each width, and where there are steps, the one twice as wide."""
    spreads: Array
    limits: Array
    is_step: Any
    obstacles: dict[int, str]
    """Steps that no width can stand for, by their argument."""
    is_bent: bool = False
    """Whether a corner follows a step. A ramp's leading bias is then linear in its width."""

    @classmethod
    def of(cls, recorded: Recorded, corners: bool, everywhere: bool = False) -> Softened:
        """Only what the inputs move is softened, unless ``everywhere``."""
        recording = recorded.recording
        edges, totals = recording.smooth_edges, list(recorded.totals)
        moving = recording.after(list(recorded.leaves.values()), recording.free_edges)
        live = (moving | everywhere) & recording.behind(totals, edges) & (recording.widths == 0)
        kinds = list(_SOFT)[: None if corners else 1]
        nodes = np.flatnonzero(live & np.isin(recording.kinds, kinds))
        if not nodes.size:
            return cls(recording, recorded.totals, nodes[:, None], *np.zeros((3, 0), bool), {})  # type: ignore[call-arg]
        parts = (nodes[k : k + _PROBED_TOGETHER] for k in range(0, nodes.size, _PROBED_TOGETHER))
        spreads, limits = np.hstack([_scales(_gaps(recorded, part)) for part in parts])
        is_step, args = recording.kinds[nodes] == kinds[0], recording.first_arg(nodes)
        later = recording.after(nodes[is_step], edges)
        nested = is_step & later[args]
        is_bent = bool(np.any(live & later & np.isin(recording.kinds, list(_SOFT)[1:])))
        on_edge = is_step & (limits <= 1e-9 * np.maximum(spreads, 1.0))
        obstacles = dict.fromkeys(
            args[on_edge].tolist(), "a payoff takes an indicator exactly on its edge"
        )
        obstacles |= dict.fromkeys(
            args[nested].tolist(), "a payoff takes an indicator of a sum of indicators"
        )
        wide = (spreads > 0) & (limits > 1e-9 * spreads)
        formulas = np.array(
            [_SOFT[kind].formula.number for kind in recording.kinds[nodes].tolist()]
        )
        terms = nodes[wide], formulas[wide], spreads[wide], totals
        soft, narrow, slots = recording.softened(*terms)
        if is_step[wide].any():
            soft, broad, more = soft.softened(*terms)
            mix = _extrapolated_if_bent if is_bent else _extrapolated
            soft, narrow = soft.with_rows(mix.formula, np.c_[narrow, broad])  # type: ignore[attr-defined]
            slots = np.c_[slots, more]
        slots = slots.reshape(len(slots), -1) if slots.size else slots.reshape(0, 1)
        return cls(
            soft,
            tuple(narrow.tolist()),
            slots,
            spreads[wide],
            limits[wide],
            is_step[wide],
            obstacles,
            is_bent,
        )

    @property
    def has_steps(self) -> bool:
        return bool(self.is_step.any())

    def image(self, step_share: Value, corner_share: float) -> Array:
        """With each width a share of its spread, short of any value that many paths have."""
        image, shares = (
            self.recording.image.copy(),
            np.where(self.is_step, step_share, corner_share),
        )
        multiples = 1 + np.arange(self.slots.shape[1])
        widths = np.minimum(shares * self.spreads, self.limits / multiples[-1])
        image[self.recording.places[self.slots]] = np.outer(widths, multiples)
        return image
