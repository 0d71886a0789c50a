"""Claims a run directory, writes results to it, and reads them back.

A file is listed in run.json before it is written. Only listed files are ever replaced or deleted.
"""

import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import pandas as pd

from glrsim.errors import InputError, listing
from glrsim.runner.collect import sweep_column
from glrsim.runner.plan import Plan
from glrsim.runner.slurm import SlurmJobs
from glrsim.store.files import DRAFT_NAME, cannot_write, read_stored_table, write_table, write_text
from glrsim.store.lock import LEASE, LOCK, is_locked, locked
from glrsim.store.manifest import MANIFEST, describe, differences, read_manifest
from glrsim.store.result import Run
from glrsim.store.units import UnitStore

_USUAL_NAMES = ("summary.csv", "replications.csv", "trajectories.csv", "report.html", "units")
_OUTPUT_NAME = re.compile(r"[^/\\]+\.csv|report\.html|figures/[^/\\]+\.(png|pdf)")


class RunDirectory:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.slurm = SlurmJobs(path / "units" / "slurm")

    def manifest(self) -> dict[str, Any] | None:
        return read_manifest(self.path) if _exists(self.path / MANIFEST) else None

    def units(self) -> UnitStore:
        return UnitStore(self.path / "units", _run_id(read_manifest(self.path)))

    def locked(self) -> AbstractContextManager[None]:
        return locked(self.path)

    def is_locked(self) -> bool:
        return is_locked(self.path)

    def check(self, plan: Plan, force: bool) -> None:
        """Raises InputError unless the plan may have this directory. Changes nothing."""
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if _exists(path))
        try:
            if not nearest.is_dir():
                raise InputError(f"{nearest} is a file. Give a directory to --out.")
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise InputError(f"you may not write in {nearest}. Choose another --out.")
            if (stored := self.manifest()) is None:
                self._refuse_other_files(force)
        except OSError as error:
            raise InputError(f"cannot use {self.path}: {error.strerror}. Choose another --out.") from None
        if stored and not (force or _has_only_failures(stored)) and (changes := differences(stored, plan)):
            raise InputError(
                f"{self.path} holds another run: {listing(changes, 5)}. "
                "Choose another --out, or add --force to replace it."
            )

    def _refuse_other_files(self, force: bool) -> None:
        names = (path.name for path in self.path.glob("*"))
        others = sorted(
            name for name in names if not name.startswith((LOCK, LEASE)) and not DRAFT_NAME.fullmatch(name)
        )
        if others and not force:
            raise InputError(
                f"{self.path} holds files that are not a glrsim run ({listing(others, 3)}). "
                "Choose another --out, or add --force to write beside them."
            )
        lock = self.path / LOCK
        is_users = lock.is_symlink() or (_exists(lock) and lock.stat().st_size > 0)  # locking empties it
        self._refuse_to_overwrite([*_USUAL_NAMES, *[LOCK] * is_users], "Choose another --out.")

    def _refuse_to_overwrite(self, names: Iterable[str], remedy: str) -> None:
        if taken := sorted(name for name in names if _exists(self.path / name)):
            raise InputError(
                f"{self.path} holds {listing(taken)}, which glrsim did not write and will not "
                f"overwrite, even with --force. {remedy}"
            )

    def claim(self, plan: Plan, force: bool) -> UnitStore:
        """Make the directory this plan's, keeping units that an equal plan finished. Needs the lock."""
        self.check(plan, force)
        stored, fresh = self.manifest(), describe(plan, {}, [])
        force = force or bool(stored and differences(stored, plan))  # which `check` allows if nothing is lost
        for folder in (self.path, self.path / "figures", self.path / "units") if stored else ():
            self._delete(path for path in folder.glob(".*") if DRAFT_NAME.fullmatch(path.name))
        if stored and force:
            self.slurm.cancel()
            self._delete([*self.units().files(), *self.slurm.files()])
        if stored is None or force:
            self.write_manifest(fresh)
        elif stored.get("work") != fresh["work"]:  # the earlier tables stay until there are new ones
            self._store_manifest({**stored, "work": fresh["work"]})
        units = self.units()
        units.recover()
        return units

    def write_manifest(self, info: Mapping[str, Any]) -> None:
        """Takes the names of the tables and figures that `info` lists, and deletes those it drops."""
        stored = self.manifest()
        wanted = _outputs(info)
        owned = self._reserve(wanted, stored)
        self._delete(self.path / name for name in owned - wanted)
        self._store_manifest({**info, "files": sorted(wanted)})

    def write(self, result: Run) -> Run:
        """Returns the result as run.json now describes it."""
        stored = read_manifest(self.path)
        info = {**result.info, "id": _run_id(stored)}
        owned = self._reserve(_outputs(info), stored)
        # No table is listed meanwhile, so that a mixture of old and new ones is never read.
        self._store_manifest({**info, "tables": [], "files": sorted(owned | _outputs(info))})
        for name, table in result.tables.items():
            write_table(self.path / f"{name}.csv", table)
        self.write_manifest(info)
        return Run(result.tables, info, self.path)

    def add(self, run: Run, tables: Mapping[str, pd.DataFrame]) -> Run:
        """Further tables of the run that `write` returned."""
        if not tables:
            return run
        info, stored = {**run.info, "tables": [*run.info["tables"], *tables]}, read_manifest(self.path)
        owned = self._reserve(_outputs(info), stored)
        self._store_manifest({**stored, "files": sorted(owned | _outputs(info))})
        for name, table in tables.items():
            write_table(self.path / f"{name}.csv", table)
        self.write_manifest(info)
        return Run({**run.tables, **tables}, info, self.path)

    def _reserve(self, wanted: set[str], stored: Mapping[str, Any] | None) -> set[str]:
        """The files that are glrsim's, once it is clear that no wanted name is taken by another."""
        listed = stored.get("files", _outputs(stored)) if stored else ()
        owned = {name for name in listed if _OUTPUT_NAME.fullmatch(name)}
        self._refuse_to_overwrite(wanted - owned, "Move that away and run again; finished work is kept.")
        return owned

    def _store_manifest(self, info: Mapping[str, Any]) -> None:
        write_text(self.path / MANIFEST, json.dumps(info, indent=2, ensure_ascii=False) + "\n")

    def _delete(self, paths: Iterable[Path]) -> None:
        for path in paths:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise cannot_write(path, error) from None

    def read(self) -> Run:
        info = read_manifest(self.path)
        if "summary" not in info["tables"]:
            raise InputError(f"{self.path} has no results yet. Run its config again to finish it.")
        sweep = info["config"].get("sweep") or {}
        texts = [
            sweep_column(key) for key, values in sweep.items() if all(isinstance(x, str) for x in values)
        ]
        tables = {
            name: read_stored_table(self.path / f"{Path(name).name}.csv", texts) for name in info["tables"]
        }
        return Run(tables, info, self.path)


def _outputs(info: Mapping[str, Any]) -> set[str]:
    names = {f"{name}.csv" for name in info["tables"]}
    if "figures" in info:
        names |= {f"figures/{name}.{kind}" for name in info["figures"] for kind in ("png", "pdf")}
        names.add("report.html")
    return names


def _run_id(info: Mapping[str, Any]) -> str:
    """It goes into file names, so it is never taken on trust."""
    given = str(info.get("id"))
    return given if re.fullmatch(r"[0-9a-f]{12}", given) else "0" * 12


def _exists(path: Path) -> bool:
    """A link counts even if it leads nowhere."""
    try:
        path.lstat()
    except OSError:
        return False
    return True


def _has_only_failures(info: Mapping[str, Any]) -> bool:
    """Then a corrected config may take the directory. One with pending units may have stored some since."""
    return bool(
        info["units"]["failed"] == info["units"]["total"] == sum(x["units"] for x in info.get("work", ()))
    )
