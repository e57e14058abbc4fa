"""Labels beside points, which keep off one another."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation

# The places to try: an offset in points, and the label's edge that lies there.
_PLACES: tuple[tuple[tuple[int, int], Literal["left", "right"]], ...] = (
    ((5, -11), "left"),
    ((5, 4), "left"),
    ((-5, 4), "right"),
    ((-5, -11), "right"),
)
_GAP = 1  # pixels


class _PointLabel(Annotation):
    """A label that takes the first free place, and is left out if there is none.

    It chooses as it is drawn, because the limits and the layout may change until then.
    """

    _crowded = False

    def get_visible(self) -> bool:
        return super().get_visible() and not self._crowded

    def draw(self, renderer: RendererBase) -> None:
        self.settle(renderer)
        super().draw(renderer)

    def settle(self, renderer: RendererBase | None = None) -> None:
        """Move clear of all points, and of the texts added before this one."""
        assert isinstance(self.axes, Axes)
        texts, frame = list(self.axes.texts), self.axes.bbox
        earlier = [text for text in texts[: texts.index(self)] if text.get_visible()]
        taken = [text.get_window_extent(renderer) for text in earlier]
        marked = [line for line in self.axes.lines if line.get_marker() == "o"]
        points = np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in marked)])
        points = self.axes.transData.transform(points)
        self._crowded = False
        for offset, edge in _PLACES:
            self.xyann = offset
            self.set_horizontalalignment(edge)
            box = self.get_window_extent(renderer).padded(_GAP)
            inside = frame.count_contains(box.corners()) == 4
            if inside and not (box.count_contains(points) or box.count_overlaps(taken)):
                return
        self._crowded = True


def label_point(ax: Axes, text: str, x: float, y: float) -> None:
    """Write `text` beside a point, wherever there is room for it."""
    label = _PointLabel(
        text, (x, y), _PLACES[0][0], textcoords="offset points", fontsize="small"
    )
    # It stays inside the axes, so it needs no room around them.
    label.set_in_layout(False)
    ax.add_artist(label)
    label.settle()
