"""How lab values correct a model: the bias update of a soft sensor."""

import math

import msgspec
from msgspec.structs import replace

# Each is the share of an error by which one average follows it. Lab noise calls for a small gain, and a
# process that wanders for a large one, so the three are weighed by how well each has done lately.
_GAINS = (0.05, 0.3, 1.0)
_SHARPNESS = 4  # an average's weight is its recent error to this power, inverted
_FORGETTING = 0.1  # the newest error's share in a recent error
_MOST_PULL = 2.0  # usual errors, of which one lab value moves an average by its gain
_WILD = 8.0  # usual errors


class Bias(msgspec.Struct, frozen=True, array_like=True):
    """What the lab values so far say of a model. A residual is a lab value less the model's output.

    Attributes:
        value: What is added to the model's output.
        error: The recent mean size of the corrected estimate's error.
        averages, errors: For each gain, the average of the residuals, and its recent error.
        count: The lab values that have been used.
        last_lab: The newest of them. NaN if there is none.
        wild: The residual of the newest lab value, if that was set aside.

    >>> bias = Bias.unknown(error=1.0)
    >>> for lab in (11.0, 11.0, 95.0):
    ...     bias = bias.updated(lab, output=10.0, served=bias, usual=1.0)
    >>> round(bias.value, 6), bias.last_lab, bias.wild
    (1.0, 11.0, 85.0)
    """

    value: float
    error: float
    averages: tuple[float, ...]
    errors: tuple[float, ...]
    count: int = 0
    last_lab: float = math.nan
    wild: float | None = None

    @classmethod
    def unknown(cls, error: float) -> "Bias":
        return cls(0.0, error, (0.0,) * len(_GAINS), (error,) * len(_GAINS))

    def updated(self, lab: float, output: float, served: "Bias", usual: float) -> "Bias":
        """Take one more lab value.

        One that is far from the estimate is set aside, unless the one before was too, and agrees with it.
        Then it is the process that has jumped.

        Args:
            output: The model's, when the sample was drawn.
            served: The bias as it was known then, by which errors are counted.
            usual: The size of an error in training.
        """
        residual, scale = lab - output, max(self.error, usual)
        if (distance := abs(residual - self.value)) <= _WILD * scale:
            pull, first = _MOST_PULL * self.error, 1 / (self.count + 1)
            averages = [
                each + max(gain, first) * min(max(residual - each, -pull), pull)
                for gain, each in zip(_GAINS, self.averages, strict=True)
            ]
        elif self.wild is not None and abs(residual - self.wild) < distance / 2:
            averages = [residual] * len(_GAINS)
        else:
            return replace(self, wild=residual)

        def recent(error: float, bias: float) -> float:
            error += _FORGETTING * (min(abs(residual - bias), _WILD * scale) - error)
            return max(error, usual / 4)  # a run of luck must not close the interval

        errors = tuple(map(recent, self.errors, served.averages))
        weights = [(usual / each) ** _SHARPNESS for each in errors]
        value = sum(weight * each for weight, each in zip(weights, averages, strict=True)) / sum(weights)
        return Bias(value, recent(self.error, served.value), tuple(averages), errors, self.count + 1, lab)
