"""Each module here but `harness` has `measure() -> Iterator[Ratio]`."""
