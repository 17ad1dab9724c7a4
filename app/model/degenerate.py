"""Diffusivities such as u and u^1.5, which vanish with u and are meant for u ≥ 0 only.

Their solutions have sharp fronts, and beside a front the elements undershoot. There, a negative
diffusivity would feed the wiggle. So they see max(u, 0).
"""

import numpy as np

from app.base.instant import START
from app.formulas.evaluate import at_points
from app.formulas.symbols import Expr, Opaque, U, components, maximum
from app.model.coefficients import ZERO

JUST_BELOW_ZERO = -1e-6


def is_degenerate(diffusivity: Expr) -> bool:
    scalar, *others = components(diffusivity)
    elsewhere, of_u = scalar.as_independent(U, as_Add=False)
    if others or of_u.free_symbols != {U} or of_u.has(Opaque):
        return False
    sign = -1 if elsewhere.could_extract_minus_sign() else 1
    u = np.array([0, JUST_BELOW_ZERO, -JUST_BELOW_ZERO])
    at_zero, below, above = sign * at_points(of_u, np.zeros((3, len(u))), START, u)
    return bool(at_zero == 0 and above > 0 and not below >= 0)  # a root gives NaN below


def cut_off(diffusivity: Expr) -> Expr:
    return diffusivity.xreplace({U: maximum(U, ZERO)})
