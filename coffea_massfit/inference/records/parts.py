"""The small records that a result is made of."""

from collections.abc import Iterable
from typing import NamedTuple

from coffea_massfit.model.parameters.masses import Masses
from coffea_massfit.pickling import pickled_by_name

SUPPORT_CHECK, AGREEMENT_CHECK = "supported", "categories_agree"
CALIBRATION = "calibration"  # its own error, in a breakdown
METHOD_BIAS, SHOWER = "method", "quark shower"  # the allowances of an uncalibrated fit, in a breakdown
MET_RESPONSE_ERROR = 0.05  # that of ``Result.met_response_shift``
# The checks that are listed only if they object.
ANGLES_CHECK, FURTHER_JETS_CHECK, SECOND_CASCADE_CHECK = "decay_angles", "first_step", "one_cascade"


def shows_other_decay(checks: Iterable["Check"]) -> bool:
    """Whether one of them has failed that says what the events hold instead of the assumed cascade."""
    general = "cascade", "overall", SUPPORT_CHECK, AGREEMENT_CHECK
    return any(not check.passed and check.name not in general for check in checks)


@pickled_by_name
class Estimate(NamedTuple):
    """A fitted quantity.

    Attributes:
        value: At the best fit.
        low: The lower end of its 68% interval, or None if the method has none.
        high: The upper end.
    """

    value: float
    low: float | None = None
    high: float | None = None


@pickled_by_name
class Solution(NamedTuple):
    """A minimum of a cost.

    Attributes:
        masses: In GeV.
        cost: Its value there.
    """

    masses: Masses
    cost: float


@pickled_by_name
class Goodness(NamedTuple):
    """How well the events fit.

    Attributes:
        significance: The ``score``, under the name that stored results have.
        p_value: For the likelihood and the relative ξ², of the dilepton masses' shape and of their worst bin.
            For χ², of the share of well-fitted events.
    """

    significance: float
    p_value: float | None = None

    @property
    def score(self) -> float:
        """That of a rank test against the same objects mixed between events.

        It is not a number of standard deviations, as the masses were fitted first; ``mf.significance`` gives
        that.
        """
        return self.significance


@pickled_by_name
class Check(NamedTuple):
    """The test of one assumption.

    Attributes:
        name: ``"cascade"``, ``"x_exists"``, ``"one_edge"``, ``"one_parent"`` or ``"overall"``;
            ``"decay_angles"`` if other spins explain the dilepton masses better; ``"first_step"`` if most
            events have two further hard jets; and ``"one_cascade"`` if those that the fit sets aside hold a
            cascade of their own. ξ² has ``"cascade"`` and ``"supported"``. A fit of several categories has
            ``"categories_agree"``.
        verdict: ``"passed"``, ``"failed"``, ``"assumed"`` if the sample is too small to tell, or
            ``"doubtful"`` for evidence that is significant but that the model's own flaws could cause. Only
            a failure makes the result invalid.
        figure: For ``"cascade"`` and ``"one_cascade"``, the score against mixed events. For ``"overall"``,
            Kolmogorov's distance of the dilepton masses from the model. For ``"first_step"``, the share of
            such events. For ``"supported"``, the rise of the relative ξ². Otherwise the best other
            hypothesis' gain in −2 ln L. A negative gain is only rough, because a fit stops once it cannot
            win.
        sentence: What was found, and after a failure what to try.
        survivors: The masses that stay right if it fails.
        p_value: Of the figure, if the assumption holds; None where there is none.
        fitted: The other decays that were fitted for it.
    """

    name: str
    verdict: str
    figure: float
    sentence: str
    survivors: tuple[str, ...] = ()
    p_value: float | None = None
    fitted: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        """False only after a failure."""
        return self.verdict != "failed"


class Finding(NamedTuple):
    message: str
    is_fatal: bool = False
    spoils: tuple[str, ...] = ()  # masses that must not be quoted
    is_about_quoting: bool = False  # it is left out if nothing may be quoted
