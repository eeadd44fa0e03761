"""What both studies of a GLM say of their information criteria."""

from macv_sm._glm.study import FamilyStudy
from macv_sm._study.study import Settings


class LikelihoodStudy(FamilyStudy[Settings]):
    def doubt_about_criteria(self) -> str:
        """A family with a free scale absorbs that of the weights."""
        weights = self.sample.numbers("weights")
        if weights is None or not self.family.has_unit_scale or abs(weights.mean() - 1) < 1e-6:
            return ""
        return (
            f"AIC and BIC depend on the scale of the weights (mean {weights.mean():.4g}), which they take as numbers "
            "of trials or cases. Divide sampling weights by their mean first. Cross-validation is not affected."
        )

    def notes(self) -> list[str]:
        return [*super().notes(), *filter(None, [self.doubt_about_criteria()])]
