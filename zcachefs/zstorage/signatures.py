"""Other software's marks on a device: found with blkid, erased with wipefs."""

import os
import shutil
import subprocess

from zcachefs.errors import DeviceError

_NOTHING_FOUND = 2
_SEVERAL_FOUND = 8
_NAMES = {
    "LVM2_member": "an LVM physical volume (LVM2_member)",
    "swap": "swap space",
}


def find_signature(path: str) -> str | None:
    """What the device holds, like "a file system (ext4)", if blkid knows it."""
    probe = _run("blkid", "--probe", "--output", "export", path)
    if probe.returncode == _SEVERAL_FOUND:
        return "several signatures (`wipefs` lists them)"
    if probe.returncode not in (0, _NOTHING_FOUND) or (probe.returncode and probe.stderr):
        raise DeviceError(f"blkid cannot tell what {path} holds: {_complaint(probe)}")
    tags = dict(line.partition("=")[::2] for line in probe.stdout.splitlines())
    if kind := tags.get("TYPE"):
        usage = {"filesystem": "a file system", "raid": "a RAID member", "crypto": "encrypted data"}
        return _NAMES.get(kind, f"{usage.get(tags.get('USAGE', ''), 'a signature')} ({kind})")
    if kind := tags.get("PTTYPE"):
        return f"a partition table ({kind})"
    return None


def erase_signatures(path: str) -> None:
    """Some lie at the device's end, and would have udev assemble an array over the cache."""
    # --force, since the caller already holds the device exclusively.
    wipe = _run("wipefs", "--all", "--force", "--quiet", path)
    if wipe.returncode:
        raise DeviceError(f"cannot erase the signatures on {path}: {_complaint(wipe)}")


def _run(tool: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    *options, path = arguments
    # The PATH of a user who is not root often lacks sbin.
    program = shutil.which(tool, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))
    if program is None:
        raise DeviceError(f"cannot look at what {path} holds without {tool}; install util-linux")
    return subprocess.run(
        [program, *options, "--", path],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )


def _complaint(result: subprocess.CompletedProcess[str]) -> str:
    return " ".join(result.stderr.split()) or f"exit status {result.returncode}"
