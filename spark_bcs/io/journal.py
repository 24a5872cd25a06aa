"""Replacing a folder where it stands, for where a rename would copy it or break it.

New files are written beside the old ones. Once they are whole, a plan is stored, and from then on the replacement is
only ever finished. Until then it is only ever undone. docs/lakes.md tells a user how to do either by hand.
"""

from __future__ import annotations

import base64
import json
import re
import uuid
from collections.abc import Collection, Iterable
from typing import Any

from spark_bcs.engine.files import Files, holds, lease, local_path
from spark_bcs.engine.files.operations import side_by_side
from spark_bcs.errors import InputError, is_denied

FOLDER = "_incomplete"
MARKER = "_SUCCESS"
LOST_AND_FOUND = "lost+found"  # a new volume has this folder, which only root may enter
Plan = dict[str, Any]
# What a journal's folder may hold. By this it is told from a folder of the user's that has the same name.
_STEP = re.compile(r"(writing|committing)-\w*")  # an empty file
_OF_ONE_RUN = re.compile(rf"scratch-[0-9a-f]{{32}}|{lease.NAME.pattern}")
_RECORDS = {"old.json": b'{\n"writer"', "plan.json": b'{\n"delete"', "awaited.json": b'{\n"note"'}


class Journal:
    def __init__(self, files: Files, root: str) -> None:
        self._files, self.root, self.folder = files, root, f"{root}/{FOLDER}"
        self._token, self._announced = uuid.uuid4().hex, False
        self.old: list[str] = []
        self.scratch = f"{self.folder}/scratch-{self._token}"
        self._lease: lease.Lease | None = None
        self._made: list[str] = []

    def claim(self, role: str) -> None:
        """Keeps other runs out until `release`. What a killed run has left stays as it is until `recover`."""
        if not self._is_journal():
            raise InputError(f"{role} holds a folder {FOLDER} that no run has made; move that away first")
        self._made = self._files.missing_folders(self.folder)
        self._lease = lease.Lease.exclusive(self._files, self.folder, role)

    def release(self) -> None:
        if self._lease is not None:
            if self.load("plan") is None and self.load("awaited") is None:  # or else they may wait to be moved
                self._files.delete(self.scratch)
            self._lease.release()
            self._lease = None
            for folder in self._made:
                self._files.delete_if_empty(folder)

    def refuse_live_runs(self, role: str) -> None:
        lease.refuse_live_runs(self._files, self.folder, self._files.names_in(self.folder), role)

    def is_all_unfinished(self) -> bool:
        """Whether the folder holds nothing but what a killed run began to write."""
        if not self._files.names_in(self.folder) or not self._is_journal() or self.load("plan") is not None:
            return False
        present = set(self.contents())
        return self._unfinished(present) == present

    def _is_journal(self) -> bool:
        names = self._files.names_in(self.folder)
        for name in names:
            if name in _RECORDS:
                start = (self._files.read_if_there(f"{self.folder}/{name}") or b"")[: len(_RECORDS[name])]
                if not _RECORDS[name].startswith(start):  # it may have been cut off
                    return False
            elif "old.json" not in names and not _OF_ONE_RUN.fullmatch(name) and not self._is_step(name):
                return False
        return True

    def _is_step(self, name: str) -> bool:
        return _STEP.fullmatch(name) is not None and not any(self._files.walk(f"{self.folder}/{name}").values())

    def contents(self) -> list[str]:
        files, root = self._files, self.root
        if not local_path(root) or not files.exists(f"{root}/{LOST_AND_FOUND}"):
            return sorted(name for name in files.walk(root) if not name.startswith(f"{FOLDER}/"))
        names = set(files.names_in(root)) - {FOLDER, LOST_AND_FOUND}
        return sorted(f"{name}/{inner}".rstrip("/") for name in names for inner in files.walk(f"{root}/{name}"))

    def begin(self) -> None:
        self.old = self.contents()
        self.store("old", {"writer": self._token, "files": self.old})

    def announce(self, name: str, *, can_undo: bool) -> None:
        """Before the first write to a subfolder, or with "" to the folder itself. A table's commit cannot be undone."""
        self._require_own()
        self._files.write(f"{self.folder}/{'writing' if can_undo else 'committing'}-{name}", b"")
        if not self._announced:
            side_by_side(self._files.delete, (f"{self.root}/{marker}" for marker in _markers(self.old)))
        self._announced = True

    def plan(
        self, small_files: dict[str, bytes], staying: Collection[str] = (), moves: dict[str, str] | None = None
    ) -> Plan:
        """`small_files` are written last, in their order. Old files under `staying` are not deleted.

        `moves` has, by their new names, the files that wait in this journal's folder.
        """
        self._require_own()
        going = {name for name in self.old if not any(holds(f"/{folder}", f"/{name}") for folder in staying)}
        going -= set(moves or ())
        return {**plan_of(going, {*self.contents(), *(moves or ())} - going, small_files), "move": moves or {}}

    def finish(self, plan: Plan) -> None:
        self.store("plan", plan)
        self._carry_out(plan)

    def recover(self) -> None:
        """After a writer that was killed."""
        if self._files.is_folder(self.folder) and self._is_journal():
            plan = self.load("plan")
            if plan is None:
                self._undo()
            else:
                self._carry_out(plan)

    def abandon(self) -> None:
        if self._is_own():
            self.recover()

    def store(self, name: str, content: object) -> None:
        self._files.write(f"{self.folder}/{name}.json", json.dumps(content, indent=0).encode())

    def load(self, name: str) -> Any:
        return load_json(self._files, f"{self.folder}/{name}.json")

    def _is_own(self) -> bool:
        return (self.load("old") or {}).get("writer") == self._token

    def _require_own(self) -> None:
        if not self._is_own():
            raise OSError(f"another run has begun to write {self.root}, so this one has stopped")

    def _carry_out(self, plan: Plan) -> None:
        files = self._files
        for name in reversed(plan["write"]):  # those that tell a reader that the rest is there
            files.delete(f"{self.root}/{name}")
        side_by_side(files.delete, (f"{self.root}/{name}" for name in plan["delete"]))
        side_by_side(lambda new: self._move(plan["move"][new], new), plan.get("move", ()))
        for name, content in plan["write"].items():
            files.write(f"{self.root}/{name}", base64.b64decode(content))
        self._close()

    def _move(self, old: str, new: str) -> None:
        """It may have been done already."""
        if self._files.exists(f"{self.root}/{old}"):
            self._files.delete(f"{self.root}/{new}")
            self._files.rename(f"{self.root}/{old}", f"{self.root}/{new}")

    def _steps(self) -> list[tuple[str, str]]:
        """Each announced step, with its subfolder."""
        return [(step, name) for step, _, name in (one.partition("-") for one in self._files.names_in(self.folder))]

    def _unfinished(self, present: set[str]) -> set[str]:
        """Those of the files that a run without a plan has written."""
        begun = self.load("old")
        if begun is None:
            return set()
        written = [name for step, name in self._steps() if step == "writing"]
        new = present - set(begun["files"])
        return {name for name in new if any(holds(f"/{folder}", f"/{name}") for folder in written)}

    def _undo(self) -> None:
        files, begun = self._files, self.load("old")
        if begun is not None:
            present = set(self.contents())
            new = self._unfinished(present)
            side_by_side(files.delete, (f"{self.root}/{name}" for name in _outermost(new, present - new)))
            if not any(step == "committing" for step, _ in self._steps()):
                for marker in sorted(set(_markers(begun["files"])) - (present - new), key=len, reverse=True):
                    files.write(f"{self.root}/{marker}", b"")
        if self._lease is not None or self.contents():
            self._close()
        else:
            files.delete(self.root)

    def _close(self) -> None:
        """In this order, since the list of old files without the plan would undo a finished replacement."""
        for name in ("scratch", "old.json", "plan.json"):
            self._files.delete(f"{self.folder}/{name}")
        if self._lease is None:
            self._files.delete(self.folder)
            return
        for name in self._files.names_in(self.folder):
            if name != self._lease.name and f"{self.folder}/{name}" != self.scratch:
                self._files.delete(f"{self.folder}/{name}")
        self._made = list(dict.fromkeys([self.folder, *self._made]))


def refuse_half_written(files: Files, path: str, folder: str) -> None:
    """An output, or one of its subfolders, may have old files beside new ones."""
    own = folder.rstrip("/")
    for root in filter(lambda one: not one.endswith(":/"), (own, own.rpartition("/")[0])):
        try:
            steps = files.names_in(f"{root}/{FOLDER}")
        except Exception as error:
            if is_denied(error):  # the user may have rights to the input alone
                continue
            raise
        if any(step.startswith("writing-") or step == "plan.json" for step in steps) and "old.json" in steps:
            raise InputError(f'"{path}" is the output of a run that has not finished; wait for it, or run it again')


def plan_of(going: Collection[str], staying: Collection[str], small_files: dict[str, bytes]) -> Plan:
    written = {name: base64.b64encode(content).decode() for name, content in small_files.items()}
    return {"delete": _outermost(going, staying), "write": written}


def load_json(files: Files, path: str) -> Any:
    """None if it is missing, or was cut off while it was written."""
    try:
        return json.loads(files.read_if_there(path) or b"")
    except ValueError:
        return None


def _markers(names: Iterable[str]) -> list[str]:
    return [name for name in names if name.rpartition("/")[2] == MARKER and name.count("/") < 2]


def _outermost(going: Collection[str], staying: Collection[str]) -> list[str]:
    """Each file that goes, or the outermost of its folders in which nothing stays."""

    def lineage(name: str) -> list[str]:
        return [name[:at] for at, character in enumerate(name + "/") if character == "/"]

    needed = {folder for name in staying for folder in lineage(name)}
    return sorted({next(path for path in lineage(name) if path not in needed) for name in going})
