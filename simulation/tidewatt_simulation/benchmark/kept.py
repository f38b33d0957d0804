"""Finished runs, in files whose names come from everything that their figures depend on, except the code."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from tidewatt_models.errors import InputError
from tidewatt_runtime.files.documents import read_json
from tidewatt_runtime.files.text import make_folder, write_text
from tidewatt_simulation.benchmark.runs import Figures, Job
from tidewatt_simulation.executor.versions import code_versions


@dataclass(frozen=True)
class KeptRuns:
    folder: Path
    any_code: bool = False  # whether a run that other code made still counts

    def find(self, job: Job, leader: Figures | None) -> Figures | None:
        """The kept figures of `job`, or None if their file is missing, damaged or stale."""
        path = self._path(job, leader)
        try:
            figures = Figures.parse(read_json(path), str(path))
        except InputError:
            return None
        return figures if self.any_code or figures.code == code_versions() else None

    def keep(self, job: Job, leader: Figures | None, figures: Figures) -> None:
        path = self._path(job, leader)
        make_folder(path.parent)
        write_text(path, figures.model_dump_json(indent=1) + "\n")

    def _path(self, job: Job, leader: Figures | None) -> Path:
        followed = leader.model_dump(include={"violation_share", "endings"}) if leader else None
        key = json.dumps([job.case.digest, job.policy, job.changes, followed], sort_keys=True)
        name = f"{job.role}-{job.violation_share:g}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
        return self.folder / job.case.name / name
