"""Pictures of results. Its modules, which need Matplotlib, are loaded only when one is drawn."""

from typing import Literal, get_args

Scale = Literal["auto", "linear", "log"]  # of an axis
SCALES = get_args(Scale)
