"""The options of commands that solve many related geometries."""

from dcdft.model.options import Section, Size, option


class NebSettings(Section):
    final: str | None = option(None, "The structure file at the far end of the path.")
    images: Size = option(5, "The number of images between the two ends.")


class VibrationSettings(Section):
    pass
