"""Limits on memory and cores are seen. Control groups are made up in a folder, laid out as cgroups(7) describes."""

import os
import sys

import numpy as np
import pytest

import agfgen as ag
from agfgen.parallel import limits, resources, world

MB = 10**6
UNLIMITED_V1 = 9223372036854771712
CUBE = "[grid]\nlower = [0, 0, 0]\nupper = [1, 1, 1]\ncells = 60\n"  # 6 million unknowns
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems have no such limit")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Makes up a machine with 64 cores. A mount is its folder, the group at its top, its type and its options."""

    def make(memberships, mounts, files):
        lines = ["22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw"]
        for folder, root, kind, options in mounts:
            point = str(tmp_path / folder).replace(" ", r"\040")
            lines.append(f"30 22 0:26 {root} {point} rw,nosuid shared:4 master:2 - {kind} cgroup {options}")
        for name, content in (files | {"self/cgroup": memberships, "self/mountinfo": "\n".join(lines)}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    monkeypatch.setattr(limits, "PROCESS_FOLDER", tmp_path / "self")
    monkeypatch.setattr(limits, "allowed_cores", lambda: set(range(64)))
    monkeypatch.setattr(limits, "ulimits", list)
    return make


V2 = [("v2", "/", "cgroup2", "rw,nsdelegate")]
V1 = [("memory", "/", "cgroup", "rw,memory"), ("cpu", "/", "cgroup", "rw,cpu,cpuacct"), *V2]
V1_JOB = "5:cpuset:/other\n4:memory:/job/step\n3:cpu,cpuacct:/job\n0::/"
SYSTEMS = {
    "a container": ("0::/", V2, {"v2/memory.max": 500 * MB, "v2/cpu.max": "200000 100000"}, 500, 2),
    "limits above the process's own group": (
        "0::/job/step/task",
        V2,
        {
            "v2/job/memory.max": 300 * MB,
            "v2/job/cpu.max": "800000 100000",
            "v2/job/step/memory.max": 400 * MB,
            "v2/job/step/cpu.max": "125000 50000",
            "v2/job/step/task/memory.max": "max",
            "v2/job/step/task/cpu.max": "max 100000",
            "v2/another/memory.max": MB,
        },
        300,
        3,
    ),
    "throttled": ("0::/a", V2, {"v2/a/memory.max": "max", "v2/a/memory.high": 200 * MB}, 200, 64),
    "part of a core": ("0::/", V2, {"v2/cpu.max": "10000 100000"}, None, 1),
    "version 1": (
        V1_JOB,
        V1,
        {
            "memory/job/memory.limit_in_bytes": 600 * MB,
            "memory/job/step/memory.limit_in_bytes": UNLIMITED_V1,
            "cpu/job/cpu.cfs_quota_us": 400000,
            "cpu/job/cpu.cfs_period_us": 100000,
        },
        600,
        4,
    ),
    "version 1 with no limits": (
        V1_JOB,
        V1,
        {"memory/job/memory.limit_in_bytes": UNLIMITED_V1, "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100000},
        None,
        64,
    ),
    "a container that mounts its own part of version 1": (
        "4:memory:/pod/a:b",
        [("my groups", "/pod/a:b", "cgroup", "rw,memory")],
        {
            "my groups/memory.limit_in_bytes": UNLIMITED_V1,
            "my groups/memory.stat": f"cache 4096\nhierarchical_memory_limit {700 * MB}\nhierarchical_memsw_limit 1",
        },
        700,
        64,
    ),
    "another group's mount": ("0::/a", [("v2", "/b", "cgroup2", "rw")], {"v2/memory.max": MB}, None, 64),
    "a group outside the namespace": ("0::/../a", V2, {"v2/memory.max": MB}, None, 64),
    "no control groups": ("", [], {}, None, 64),
    "nonsense": ("0::/\n?", V2, {"v2/memory.max": "lots", "v2/cpu.max": "1 0"}, None, 64),
}


@pytest.mark.parametrize(("memberships", "mounts", "files", "megabytes", "threads"), SYSTEMS.values(), ids=SYSTEMS)
def test_control_groups(system, memberships, mounts, files, megabytes, threads):
    system(memberships, mounts, files)
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    assert resources.usable_memory() == (megabytes * MB if megabytes else machine)
    assert resources.usable_threads() == threads


def test_grids_and_images_are_refused_by_the_limit_of_the_group(system):
    system("0::/", V2, {"v2/memory.max": 100 * MB})
    with pytest.raises(ag.AgfgenError, match=r"0\.1 GB, as the container or job \(its cgroup\) allows"):
        ag.Grid((0, 0), (1, 1), 2000)
    with pytest.raises(ag.AgfgenError, match="voxels"):
        ag.Image(np.eye(4000, dtype=bool))


def test_ranks_share_what_they_have_in_common(system, monkeypatch, tmp_path):
    """The other rank of the machine is in the same job but another task, and may run on half of this one's cores."""
    system("0::/job/task", V2, {"v2/job/memory.max": 800 * MB, "v2/job/task/memory.max": 500 * MB})
    pools = {"machine", str(tmp_path / "v2/job")}
    monkeypatch.setattr(world, "collect_on_host", lambda own: [own, set(range(32)) if 0 in own else pools])
    assert resources.usable_memory() == 400 * MB
    assert resources.usable_threads() == 32 // 2 + 32


def test_threads_leave_most_of_the_address_space_to_the_solve(system, monkeypatch):
    system("", [], {})
    monkeypatch.setattr(limits, "ulimits", lambda: [limits.Limit(1000 * MB, "ulimit -v", None)])
    assert resources.usable_threads() == 3


@on_linux
@pytest.mark.parametrize(("kind", "name"), [("AS", "ulimit -v"), ("DATA", "ulimit -d")])
def test_a_case_is_refused_by_ulimit(python, tmp_path, kind, name):
    (tmp_path / "case.toml").write_text(CUBE)
    script = f"""
import resource, sys
resource.setrlimit(resource.RLIMIT_{kind}, (2 * 10**9, 2 * 10**9))
from agfgen.cli import main
sys.exit(main(["check", "case.toml"]))
"""
    done = python.run("-c", script, OPENBLAS_NUM_THREADS=1)
    assert done.returncode == 1 and f"as {name} allows. Use fewer cells." in done.stderr, done.stderr


@on_linux
def test_threads_follow_the_affinity_mask(python):
    script = """
import os
from agfgen.parallel.threads import thread_count
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
print(thread_count())
"""
    assert python.output("-c", script, AGFGEN_THREADS=None) == "1"
