"""Whether this program runs in a notebook. IPython is never imported to find out."""

import sys


def in_notebook() -> bool:
    """Whether this is a Jupyter kernel that can show HTML, which Spyder's console cannot."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return hasattr(shell, "kernel") and "spyder_kernels" not in sys.modules
