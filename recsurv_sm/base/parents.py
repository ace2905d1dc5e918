"""statsmodels' classes that ours inherit from, as type checkers should see them.

statsmodels has no types, so a checker would allow any attribute of a subclass, however misspelt.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:

    class ResultsWrapper:
        """Has nothing that a result of ours does not define itself."""

    class PHRegResults:
        """Has nothing that a Cox result of ours does not define itself."""

else:
    from statsmodels.base.wrapper import ResultsWrapper
    from statsmodels.duration.hazard_regression import PHRegResults

__all__ = ["PHRegResults", "ResultsWrapper"]
