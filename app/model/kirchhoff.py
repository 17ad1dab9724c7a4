"""The coefficient M, as a function of the measures of u that it mentions."""

from collections.abc import Callable

import numpy as np

from app.base.instant import Instant
from app.formulas.evaluate import evaluator
from app.formulas.symbols import MEASURES, Expr


class Kirchhoff:
    def __init__(self, expr: Expr) -> None:
        self.needs = [symbol.name for symbol in MEASURES if expr.has(symbol)]
        self._function = evaluator(expr)

    def __call__(self, measure: Callable[[str], float], instant: Instant) -> float:
        values = {name: measure(name) for name in self.needs}
        with np.errstate(all="ignore"):
            return float(self._function({"t": instant, **values}))
