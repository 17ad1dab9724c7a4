"""Why an observed order falls short of the one that theory gives for a smooth solution."""

from app.studies.convergence.orders import NORM_NAMES, RefinementStudy, Theory

SHORTFALL = 0.25  # of an order: less than this is usual on coarse levels
EARLY = 0.02  # of the time to the next jump in the data, or to the end


def explain(study: RefinementStudy, theory: Theory, refine: str) -> str | None:
    """For the first norm whose order falls short."""
    reasons = (_reason(study, theory, refine, norm) for norm in study.measured[-1].worst_times)
    return next(filter(None, reasons), None)


def _reason(study: RefinementStudy, theory: Theory, refine: str, norm: str) -> str | None:
    greatest, final = (study.orders(f"{norm}_{when}")[-1] for when in ("greatest", "final"))
    worst_time = study.measured[-1].worst_times[norm]
    if greatest is None or final is None:
        return None
    in_space = theory.degree + (norm != "h1")
    expected = {"space": in_space, "time": theory.time_order}.get(
        refine, min(in_space, theory.time_order)
    )
    if greatest >= expected - SHORTFALL:
        return None
    lead = f"For {study.title}, the greatest {NORM_NAMES[norm]} error has order {greatest:.2f}"
    lead += f", not {expected:.3g}."
    power, grading = theory.start_order, theory.grading
    if refine != "space" and grading is not None and grading * power < expected - SHORTFALL / 2:
        return (
            f"{lead} The start is rough: u begins like t^{power:g}, so steps of grading "
            f"r = {grading:.3g} give order rα = {grading * power:.3g} there, and order "
            f"{min(grading, expected):.3g} at later times. Grading {expected / power:.3g} gives "
            "the full order."
        )
    start, end = max(stretch for stretch in theory.stretches if stretch[0] <= worst_time)
    if worst_time - start <= EARLY * (end - start):
        return f"{lead} {_rough_start(worst_time, start, final, expected)}"
    return (
        f"{lead} It lies at t = {worst_time:.3g}, so the start is not the cause. Either these "
        "levels are too coarse, or u is not smooth: at a re-entrant corner, where the kind of "
        "boundary condition changes, or where the data jump."
    )


def _rough_start(worst_time: float, start: float, final: float, expected: float) -> str:
    cause = (
        f"just after the data jump at t = {start:g}"
        if start
        else "where the initial value jumps, or disagrees with the boundary conditions"
    )
    later = (
        f"Diffusion smooths that out: read the final error, of order {final:.2f}."
        if final >= expected - SHORTFALL
        else f"The final error, of order {final:.2f}, falls short too."
    )
    return (
        f"It lies at t = {worst_time:.3g}. This is the mark of a rough start, {cause}: u then has "
        f"a layer that is thinner than any cell and quicker than any step. {later}"
    )
