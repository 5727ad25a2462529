"""The links' earlier home, which predictions that 0.1 pickled still name."""

from csmodels.core.links import (  # noqa: F401
    Link,
    _exponential,
    _identity,
    _logistic,
    _normal,
)
