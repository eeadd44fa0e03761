"""What both studies of a GLM say of their information criteria."""

from macv_sm._glm.study import FamilyStudy
from macv_sm._study.notes import scale_of_weights_note
from macv_sm._study.study import Settings


class LikelihoodStudy(FamilyStudy[Settings]):
    def doubt_about_criteria(self) -> str:
        return scale_of_weights_note(self.sample) if self.family.has_unit_scale else ""

    def notes(self) -> list[str]:
        return [*super().notes(), *filter(None, [self.doubt_about_criteria()])]
