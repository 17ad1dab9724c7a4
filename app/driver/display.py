"""How a result shows itself, at a prompt and in a notebook."""

import html
from abc import ABC, abstractmethod

from app.base.errors import shorten
from app.runtime.terminal import Line

MOST_LINES, MOST_WARNINGS, LONGEST = 16, 8, 400  # the last in characters of a line


class Displayed(ABC):
    """This base shows a result as a few lines and its warnings, in text or in HTML."""

    @abstractmethod
    def _shown(self) -> tuple[list[Line], list[str]]:
        """Return the lines and the warnings."""

    def _brief(self) -> tuple[list[Line], list[str]]:
        lines, warnings = self._shown()
        if len(lines) > MOST_LINES:
            lines = [*lines[: MOST_LINES - 3], ("", "…"), *lines[-2:]]
        if (more := len(warnings) - MOST_WARNINGS) > 0:
            warnings = [
                *warnings[:MOST_WARNINGS],
                f'There are {more:,} more in summary["warnings"].',
            ]
        return [(a, shorten(b, LONGEST)) for a, b in lines], [shorten(w, LONGEST) for w in warnings]

    def __repr__(self) -> str:
        lines, warnings = self._brief()
        lines += [("Warning", text) for text in warnings]
        return "\n".join([type(self).__name__, *(f"{label:<15} {text}" for label, text in lines)])

    def _repr_html_(self) -> str:
        lines, warnings = self._brief()
        rows = [("", *line) for line in lines] + [("color:#c60", "Warning", w) for w in warnings]
        cells = "".join(
            f'<tr style="{style}"><th style="text-align:left">{html.escape(label)}</th>'
            f'<td style="text-align:left">{html.escape(text)}</td></tr>'
            for style, label, text in rows
        )
        # Jupyter would take a $ in a user's name for the start of a formula.
        return f'<table class="tex2jax_ignore mathjax_ignore">{cells}</table>'
