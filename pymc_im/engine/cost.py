"""What an evaluation of the likelihood costs. Choices follow these counts, and never the clock."""

from dataclasses import dataclass

NUMBERS_PER_CALL = 1500  # a call of NumPy takes as long as this many numbers
OPTIMISER_CALLS = 80  # calls in one pass of an optimiser
BLOCK_SIZE = 32_000  # temporaries of this many numbers stay in the CPU's cache
BATCH_NUMBERS = 2**20  # numbers in one batch of simulated data sets, at most


@dataclass(frozen=True)
class Cost:
    row_size: int  # roughly the numbers that one evaluation for one data set touches
    block_size: int = BLOCK_SIZE  # evaluations run in blocks of this many numbers
    passes: int = 1  # roughly how often each is touched, where an evaluation iterates
    allows_threads: bool = False  # evaluations may run at once, and in any order


@dataclass(frozen=True)
class Work:
    """What an evaluation costs: calls for the whole batch, and numbers for each of its rows."""

    calls: int
    numbers: int

    def of(self, rows: float) -> float:
        """Return the cost of a batch, in numbers."""
        return NUMBERS_PER_CALL * (self.calls + OPTIMISER_CALLS) + rows * self.numbers
