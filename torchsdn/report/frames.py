"""Choosing an animation's frames."""

import heapq

import numpy as np

from torchsdn.report.tracks import spaced

# Shares of the picture's width: a move of less is under half a pixel.
_INVISIBLE = 1e-3
_LEAST_FRAMES = 12


def where_it_moves(places: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` indices of ``places`` (states, agents, coordinates), in shares of the picture's width.

    A frame stands for the states up to the next one. The stretch whose agents stray farthest from its frame is cut
    where they have gone half that far, again and again. Unlike a path's length, this gives jitter few frames.
    """

    def stretch(first: int, end: int) -> tuple[float, int, int, int]:
        squares = np.square(places[first + 1 : end + 1] - places[first]).sum(2)
        strayed = np.sqrt(squares.mean(1))
        if squares.max() < _INVISIBLE**2:
            return 0.0, first - end, first, (first + end) // 2
        cut = first + 1 + int(np.argmax(strayed >= strayed.max() / 2))
        return -float(strayed.max()), first - end, first, min(cut, end - 1)

    if len(places) <= min(most, _LEAST_FRAMES):
        return spaced(len(places), most)
    chosen, waiting = [0, len(places) - 1], [stretch(0, len(places) - 1)]
    while waiting and len(chosen) < most:
        strayed, minus_length, first, cut = heapq.heappop(waiting)
        if not strayed and len(chosen) >= _LEAST_FRAMES:
            break
        chosen.append(cut)
        for start, end in ((first, cut), (cut, first - minus_length)):
            if end - start > 1:
                heapq.heappush(waiting, stretch(start, end))
    return np.sort(chosen)
