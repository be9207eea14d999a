"""Which values of a parameter fit the data about as well as the best, and whether those are few enough to mean much."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsdn.analysis.family import seeded
from torchsdn.analysis.fit.descent import Unknown
from torchsdn.analysis.fit.steps import Steps

# A value fits as well if it adds less than this many noise variances to the squared errors: three deviations.
_VARIANCES = 9.0
_OFFSETS = [4.0**k for k in range(-11, -4)] + [2 ** (k / 3) for k in range(-24, 1)] + [2.0, 4.0, 16.0, 64.0]
_EVEN_OFFSETS = [k / 128 for k in range(3, 40)]
_BISECTIONS, _MOST_SCANS, _MOST_PASSES = 3, 32, 5
_CONFOUNDED = 1e3
#: A parameter is determined if its range is at most this share of its size.
WIDEST = 0.4


@dataclass
class _Scan:
    """One number of a parameter; or one for each agent, where each affects only its own agent's predictions."""

    unknown: Unknown
    index: tuple
    by_agent: bool
    low: Tensor = None  # type: ignore[assignment]
    high: Tensor = None  # type: ignore[assignment]
    effect: Tensor = None  # type: ignore[assignment]


class Ranges:
    """After ``run()``, each of these maps a parameter's name to a tensor of its shape. Unchecked numbers are NaN."""

    def __init__(self, steps: Steps, unknowns: list[Unknown], rounding: float) -> None:
        self.steps, self.unknowns, self._rounding = steps, unknowns, rounding
        self.width: float | None = None
        self.low = {unknown.name: torch.full_like(unknown.raw, torch.nan) for unknown in unknowns}
        self.high = {name: low.clone() for name, low in self.low.items()}
        self.confounded = {name: torch.zeros_like(low, dtype=torch.bool) for name, low in self.low.items()}
        self.misfit = {name: flags.clone() for name, flags in self.confounded.items()}

    def run(self, width: float | None) -> bool:
        """Returns whether a scan came upon a better valley than the one that the descent ended in, and moved there."""
        self.width = width
        scans = [scan for unknown in self.unknowns for scan in self._scans(unknown)]
        for done in range(_MOST_PASSES):
            moved = [self._scan(scan, may_move=done < _MOST_PASSES - 1) for scan in scans]
            if not any(moved):
                break
        for scan, inflation in zip(scans, self._inflations(scans), strict=True):
            unknown, raw = scan.unknown, scan.unknown.raw[scan.index]
            self.confounded[unknown.name][scan.index] = inflation.view_as(raw) > 3
            inflation = inflation.masked_fill(inflation > _CONFOUNDED, torch.inf).view_as(raw)
            # Noise in the earlier state moves the edge that a bound is read from, which the errors do not show.
            blur = self.steps.noise / unknown.unit if unknown.kind == "bound" else 0.0
            self.low[unknown.name][scan.index] = unknown.value(raw - scan.low * inflation - blur)
            self.high[unknown.name][scan.index] = unknown.value(raw + scan.high * inflation + blur)
        return done > 0

    def _errors(self, unknown: Unknown, raw: Tensor) -> Tensor:
        """Of shape (n, numbers observed of each agent)."""
        try:
            unknown.write(raw)
            return self.steps.errors(self.width).double().movedim(2, 0).flatten(1)
        finally:
            unknown.write()

    def _scans(self, unknown: Unknown) -> list[_Scan]:
        raw, n = unknown.raw, self.steps.before.shape[2]
        by_agent = raw.ndim > 0 and len(raw) == n > 1 and self._separates(unknown)
        shape = raw.shape[1:] if by_agent else raw.shape
        if shape.numel() > _MOST_SCANS:
            return []
        places = torch.ones(shape, dtype=torch.bool).nonzero().tolist()
        return [_Scan(unknown, (slice(None),) * by_agent + tuple(place), by_agent) for place in places]

    def _separates(self, unknown: Unknown) -> bool:
        errors, n = self._errors(unknown, unknown.raw), len(unknown.raw)
        half = (torch.randperm(n, generator=seeded(0), device="cpu") < n // 2).to(errors.device)
        for moved in (half, ~half):
            raw = unknown.raw.clone()
            raw[moved] += 0.3
            if not torch.equal(self._errors(unknown, raw)[~moved], errors[~moved]):
                return False
        return True

    def _scan(self, scan: _Scan, may_move: bool) -> bool:
        """Find how far the number can go each way. Returns whether it was moved to a clearly better value."""
        unknown, centre = scan.unknown, scan.unknown.raw[scan.index].clone()

        def errors_at(offset: Tensor | float) -> Tensor:
            raw = unknown.raw.clone()
            raw[scan.index] = centre + offset
            return self._errors(unknown, raw)

        def loss_at(offset: Tensor | float) -> Tensor:
            squares = errors_at(offset).square().nan_to_num(torch.inf, torch.inf)
            return squares.sum(1) if scan.by_agent else squares.sum()

        squares = errors_at(0).square()
        loss = squares.sum(1) if scan.by_agent else squares.sum()
        # Fitting a number for each agent takes up some of the noise.
        variance = squares.sum() / max(1, squares.numel() - sum(u.raw.numel() for u in self.unknowns))
        variance = variance.clamp(min=self._rounding**2)
        # One agent's few steps make a rough landscape, which needs a closer look.
        grid = sorted({*_OFFSETS, *_EVEN_OFFSETS}) if scan.by_agent and unknown.kind == "bound" else _OFFSETS
        offsets = centre.new_tensor([0.0, *grid, torch.inf])
        typical = squares.mean(1).median().clamp(min=self._rounding**2) if scan.by_agent else variance
        sides = [torch.stack([loss, *(loss_at(sign * offset) for offset in grid)]) for sign in (-1, 1)]
        least, where = torch.cat(sides).min(0)
        if may_move and (better := least < loss - _VARIANCES * typical).any():
            unknown.raw[scan.index] = centre + better * torch.cat([-offsets[:-1], offsets[:-1]])[where]
            unknown.write()
            return True
        slack = _VARIANCES * (torch.maximum(variance, squares.mean(1)) if scan.by_agent else variance)
        if scan.by_agent:
            self.misfit[unknown.name][scan.index] = squares.mean(1) > 2 * _VARIANCES * typical
        reaches = []
        for sign, losses in zip((-1, 1), sides, strict=True):
            last = len(losses) - 1 - (losses <= loss + slack).flip(0).int().argmax(0)
            inner, outer = offsets[last], offsets[last + 1]
            for _ in range(_BISECTIONS):
                middle = ((inner + outer) / 2).nan_to_num(posinf=0.0)
                fits = (loss_at(sign * middle) <= loss + slack) | outer.isinf()
                inner, outer = torch.where(fits, middle, inner), torch.where(fits, outer, middle)
            reaches.append(outer)
        scan.low, scan.high = reaches
        near = torch.minimum(scan.low, scan.high).clamp(max=1.0)
        scan.effect = (errors_at(near) - errors_at(-near)).nan_to_num(0.0, 0.0, 0.0)
        return False

    def _inflations(self, scans: list[_Scan]) -> list[Tensor]:
        """How much wider each range is once the other parameters may make up for it, by Gauss-Newton."""
        if len(scans) < 2:
            return [torch.ones_like(scan.low) for scan in scans]
        like = scans[0].effect

        def columns(by_agent: bool) -> Tensor:
            chosen = [scan.effect for scan in scans if scan.by_agent == by_agent]
            stacked = torch.stack(chosen, 2) if chosen else like.new_zeros(*like.shape, 0)
            return (stacked / stacked.square().sum(1 if by_agent else (0, 1), keepdim=True).sqrt()).nan_to_num(0.0)

        def inverse(gram: Tensor) -> Tensor:
            return torch.linalg.inv(gram + 1e-10 * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device))

        # The Gram matrix has a block for each agent, bordered by the shared numbers.
        own, shared = columns(True), columns(False)
        blocks = inverse(own.mT @ own)
        border = blocks @ own.mT @ shared
        rest = (shared - own @ border).flatten(0, 1)
        corner = inverse(rest.T @ rest)
        each = blocks.diagonal(dim1=1, dim2=2) + (border @ corner * border).sum(2)
        # A number with no effect at all has an endless range already.
        factors = {
            True: iter(each.where(own.any(1), 1).T),
            False: iter(corner.diagonal().where(shared.flatten(0, 1).any(0), 1)),
        }
        return [next(factors[scan.by_agent]).clamp(min=1).sqrt() for scan in scans]
