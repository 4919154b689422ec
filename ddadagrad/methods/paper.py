"""The paper's method: Cauchy steps within AdaGrad's radius, in the problem's own variables."""

from ddadagrad.core.level import Level
from ddadagrad.core.taylor import CauchyStep
from ddadagrad.methods.method import Method, Smoother


class Paper(Method):
    """It needs no matrix: each step probes the curvature along its own direction."""

    @property
    def curvature_probe(self) -> str:
        """The option `curvature`."""
        return self.settings.curvature

    def smoother(self, level: Level, parent: Level | None = None) -> Smoother:
        """Return the source of Cauchy steps."""
        step = CauchyStep(self.settings.curvature, self.settings.gamma)
        return lambda count: [step] * count
