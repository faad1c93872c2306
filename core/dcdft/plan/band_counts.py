"""How many bands to solve for."""

import math

FEW_BANDS = 12  # more are rounded up to whole blocks
# For the eigensolver of small crystals. Beyond, dense algebra counts the most, and its extra copy of the bands.
MOST_CRYSTAL_BANDS = 256
_BLOCK, _COMPLEX_BLOCK = 16, 8  # bands
# The share of the occupied bands to add, and a fixed number more.
_SPARE_WITH_SMEARING, _SPARE_WITH_A_GAP = (0.15, 4), (0.04, 2)
PROBES = 32  # random sums of the states, by which a recombined domain finds what its functions miss
# Of a recombined domain. With too few, a state near the Fermi level can take dozens of iterations to find.
_SPARE_FUNCTIONS = 0.3, 8
_REGISTER, _ROUNDED_FROM = 8, 32  # functions


def band_count(occupied: float, smeared: bool, at_kpoints: bool = False) -> int:
    """Bands to start with, for so many full ones. Large counts fill their last block, which costs nothing."""
    share, fixed = _SPARE_WITH_SMEARING if smeared else _SPARE_WITH_A_GAP
    count = math.ceil((1 + share) * occupied + fixed)
    if at_kpoints and count > _COMPLEX_BLOCK:  # where one more spare band is not worth a block at every k-point
        return rounded_up(count - 1, _COMPLEX_BLOCK)
    return in_whole_blocks(count, _BLOCK)


def in_whole_blocks(bands: int, width: int) -> int:
    """Whole blocks are no dearer to work on, and quicker to copy. A few bands are left as they are."""
    return rounded_up(bands, width) if bands > FEW_BANDS else bands


def rounded_up(count: int, multiple: int) -> int:
    return math.ceil(count / multiple) * multiple


def starting_functions(occupied: float) -> int:
    """Of a recombined domain whose box holds so many full bands."""
    share, fixed = _SPARE_FUNCTIONS
    return in_whole_registers(math.ceil((1 + share) * occupied) + fixed)


def in_whole_registers(functions: int) -> int:
    """A product takes as long with a register that is partly filled, so many functions are rounded up."""
    return functions if functions < _ROUNDED_FROM else rounded_up(functions, _REGISTER)
