"""sympy's printing hooks. Its printers go by the names of base classes, and have a Tensor of their own.

The LaTeX hook calls `parenthesize`, which prints a part of a formula. `doprint` could put dollar signs round it.
"""

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.pretty.stringpict import prettyForm
from sympy.printing.printer import Printer

_LOWEST_PRECEDENCE = 0  # at which nothing gets parentheses


class PrintedAsMatrix(sp.ImmutableDenseMatrix):
    """Prints as a plain matrix of its entries, whatever else a subclass derives from."""

    def _sympystr(self, printer: Printer) -> str:
        return printer.doprint(self.as_mutable())

    _sympyrepr = _sympystr

    def _latex(self, printer: LatexPrinter) -> str:
        return printer.parenthesize(self.as_mutable(), _LOWEST_PRECEDENCE)

    def _pretty(self, printer: Printer) -> prettyForm:
        text = sp.pretty(self.as_mutable(), wrap_line=False)
        return prettyForm(text, baseline=len(text.splitlines()) // 2)
