"""Tensor algebra, derivatives and facet operators, with UFL's conventions."""

from agfgen.forms.operators.algebra import Identity, dot, inner, outer, sym, tr
from agfgen.forms.operators.differential import curl, div, grad, laplacian
from agfgen.forms.operators.facets import avg, jump, restrict

__all__ = [
    "Identity",
    "avg",
    "curl",
    "div",
    "dot",
    "grad",
    "inner",
    "jump",
    "laplacian",
    "outer",
    "restrict",
    "sym",
    "tr",
]
