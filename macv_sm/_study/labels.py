"""The labels of candidates."""

from collections.abc import Sequence


def labels_for(sides: Sequence[str], variants: Sequence[str], several: bool) -> list[str]:
    return [f"{side} | {variant}" if several and variant else side for side, variant in zip(sides, variants)]
