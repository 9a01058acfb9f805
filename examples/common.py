"""The command line and the output folder that the examples share."""

import argparse
import sys
from dataclasses import dataclass
from pathlib import Path

import pandas as pd


@dataclass(frozen=True)
class Settings:
    data: Path | None
    output: Path
    small: bool

    def size(self, full: int, small: int) -> int:
        return small if self.small else full

    @property
    def fit(self) -> dict:
        return {
            "random_seed": 1,
            "replicates": self.size(2000, 100),
            "progressbar": sys.stdout.isatty(),
        }

    def table(self, name: str) -> pd.DataFrame | None:
        """Read a published data set, or say that the example will simulate one."""
        if self.data is None:
            print(f"No --data folder with {name}.csv was given, so the same design is simulated.")
            return None
        if not (self.data / f"{name}.csv").exists():
            sys.exit(
                f"{self.data} has no {name}.csv. Give a folder that does, or leave out --data."
            )
        return pd.read_csv(self.data / f"{name}.csv")


def options() -> Settings:
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("--data", type=Path, help="a folder of published data sets")
    parser.add_argument("--output", type=Path, default=Path("output"), help="where figures go")
    parser.add_argument("--small", action="store_true", help="a quick, rough run")
    return Settings(**vars(parser.parse_args()))


def save(figure, settings: Settings) -> None:
    settings.output.mkdir(parents=True, exist_ok=True)
    path = settings.output / f"{Path(sys.argv[0]).stem}.png"
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")
