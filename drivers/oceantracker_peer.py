"""Residence times by OceanTracker. It runs in that package's own environment.

    python oceantracker_peer.py FOLDER

benchmark_tides.py has put the hindcast, the open boundary and the task into the folder.
"""

import importlib
import json
import sys
import time
from pathlib import Path

import numpy as np
from oceantracker.main import OceanTracker
from oceantracker.shared_info import shared_info
from oceantracker.trajectory_modifiers._base_trajectory_modifers import _BaseTrajectoryModifier

RECORD: list[tuple[float, np.ndarray]] = []  # each step's clock, and each group's count


class Census(_BaseTrajectoryModifier):
    def update(self, n_time_step, time_sec, active):
        state = shared_info.class_roles.particle_properties
        status, flags = state["status"].data, shared_info.particle_status_flags
        has_left = status[active] == flags.outside_open_boundary
        status[active[has_left]] = flags.dead
        groups = state["IDrelease_group"].data[active[~has_left]]
        counts = np.bincount(groups, minlength=len(shared_info.class_roles.release_groups))
        RECORD.append((time.perf_counter(), counts))


def main(folder: Path) -> None:
    task, tracker = json.loads((folder / "task.json").read_text()), OceanTracker()
    tracker.settings(
        run_output_dir=str(folder / "output"),
        time_step=task["step"],
        max_run_duration=task["duration"],
        use_open_boundary=True,
        write_tracks=False,
        use_random_seed=True,
        screen_output_time_interval=task["duration"],
        min_dead_to_remove=5000,
        processors=2,
    )
    grid = str(folder / "hgrid.gr3")
    tracker.add_class("reader", input_dir=str(folder), file_mask="tide.nc", hgrid_file_name=grid)
    tracker.add_class("dispersion", A_H=task["diffusivity"])
    tracker.add_class("trajectory_modifiers", name="census", class_name=f"{__name__}.Census")
    for index, (place, release) in enumerate(task["releases"]):
        start = str(np.datetime64("2020-01-01") + np.timedelta64(round(release), "s"))
        keys = {"points": [place], "pulse_size": task["particles"], "start": start}
        tracker.add_class("release_groups", name=f"group{index}", **keys)
    tracker.run()
    clocks, counts = zip(*RECORD, strict=True)
    np.savez(folder / "census.npz", clocks=clocks, counts=counts)


if __name__ == "__main__":
    # OceanTracker imports a class by its module's name.
    importlib.import_module(Path(__file__).stem).main(Path(sys.argv[1]))
