"""Claims a run directory, writes results to it, and reads them back."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from glrsim.errors import InputError, listing
from glrsim.runner.plan import Plan
from glrsim.store.files import DRAFT_SUFFIX, read_stored_table, write_table, write_text
from glrsim.store.manifest import MANIFEST, describe, differences, read_manifest
from glrsim.store.result import Result
from glrsim.store.units import UnitStore


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.units = UnitStore(path / "units")

    def manifest(self) -> dict[str, Any] | None:
        return read_manifest(self.path) if (self.path / MANIFEST).exists() else None

    def claim(self, plan: Plan, force: bool) -> None:
        """Make the directory this plan's, keeping units that an equal plan finished."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a directory to --out.")
        stored = self.manifest()
        if stored is None:
            self._refuse_other_files(force)
        elif force:
            self._clear(stored)
        elif changes := differences(stored, plan):
            raise InputError(
                f"{self.path} holds another run: {listing(changes, 5)}. "
                "Choose another --out, or add --force to replace it."
            )
        else:
            return
        self.write_manifest(describe(plan, {}, []))

    def _refuse_other_files(self, force: bool) -> None:
        others = sorted(path.name for path in self.path.glob("*") if path.suffix != DRAFT_SUFFIX)
        if others and not force:
            raise InputError(
                f"{self.path} holds files that are not a glrsim run ({listing(others, 3)}). "
                "Choose another --out, or add --force to write beside them."
            )

    def _clear(self, stored: Mapping[str, Any]) -> None:
        for path in [*self.units.files(), *self._outputs(stored)]:
            path.unlink(missing_ok=True)

    def _outputs(self, info: Mapping[str, Any]) -> list[Path]:
        figures = [
            f"figures/{Path(name).name}.{kind}" for name in info.get("figures", ()) for kind in ("png", "pdf")
        ]
        tables = [f"{Path(name).name}.csv" for name in info["tables"]]
        return [self.path / name for name in (*tables, *figures, "report.html")]

    def write_manifest(self, info: Mapping[str, Any]) -> None:
        write_text(self.path / MANIFEST, json.dumps(info, indent=2, ensure_ascii=False) + "\n")

    def write(self, result: Result) -> None:
        stale = set(self._outputs(read_manifest(self.path))) - set(self._outputs(result.info))
        for name, table in result.tables.items():
            write_table(self.path / f"{name}.csv", table)
        for path in stale:
            path.unlink(missing_ok=True)
        self.write_manifest(result.info)

    def read(self) -> Result:
        info = read_manifest(self.path)
        if "summary" not in info["tables"]:
            raise InputError(f"{self.path} has no results yet. Run its config again to finish it.")
        tables = {name: read_stored_table(self.path / f"{Path(name).name}.csv") for name in info["tables"]}
        return Result(tables, info, self.path)
