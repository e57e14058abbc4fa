"""Where the plots still look for `Curve`."""

from .._numerics import Curve as Curve
