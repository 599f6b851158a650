"""Boots a guest with zoned drives and runs pytest in it, on this checkout as it stands."""

import argparse
import compileall
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.qemu import boot_files
from tests.qemu.boot_files import CHECKOUT, HERE
from tests.qemu.drives import ZNS

TOOLS = ["qemu-system-x86_64", "busybox", "cpio", "depmod", "apt-get", "zbd"]
PASSED = "guest: pytest exited with 0"

JOB = """#!/bin/sh
cd {checkout}
export PATH={venv}:/usr/sbin:/usr/bin:/sbin:/bin HOME=/root TMPDIR=/scratch LANG=C.UTF-8
export CI=true ZCACHEFS_GUEST=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
{pytest} </dev/null
echo "guest: pytest exited with $?"
/run/busybox poweroff -f
"""
# The host's own mounts and services stay out of the guest's boot, and /tmp may hold the checkout.
START_SYSTEMD = """#!/bin/sh
rm -rf /.dockerenv /etc/fstab /etc/systemd/system/*
ln -sf /dev/null /etc/tmpfiles.d/tmp.conf
cat >/etc/systemd/system/job.service <<END
[Service]
ExecStart=/run/job
StandardOutput=tty
END
exec /lib/systemd/systemd --unit=job.service --show-status=no
"""
# A shell as the first process reaps the daemons that the tests orphan.
START_PLAIN = "#!/bin/sh\n/run/job\n"


def run(pytest_arguments, *, systemd=False, timeout_seconds=3600, echo=False):
    """Returns what the guest printed, which holds `PASSED` if all went well."""
    kernel, initramfs = boot_files.prepare()
    compileall.compile_dir(CHECKOUT / "zcachefs", quiet=1)  # Far slower in the guest.
    pytest = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-p", "pytest_timeout"]
    pytest += ["-W", "ignore::pytest.PytestConfigWarning", "--color=no", "--timeout=900"]
    pytest += [f"--confcutdir={HERE / 'guest'}", "-o", f"testpaths={HERE / 'guest'}"]
    job = JOB.format(
        checkout=shlex.quote(str(CHECKOUT)),
        venv=shlex.quote(str(Path(sys.executable).parent)),
        pytest=shlex.join([*pytest, *pytest_arguments]),
    )
    with tempfile.TemporaryDirectory(prefix="zcachefs-qemu-") as scratch:
        folder = Path(scratch)
        (folder / "job").mkdir()
        for name, text in [("job", job), ("start", START_SYSTEMD if systemd else START_PLAIN)]:
            (folder / "job" / name).write_text(text)
            (folder / "job" / name).chmod(0o755)
        share = "security_model=none,readonly=on,multidevs=remap"
        command = [
            *("timeout", "--foreground", str(timeout_seconds), "qemu-system-x86_64"),
            *("-accel", "tcg", "-cpu", "Nehalem", "-m", "1536", "-nic", "none", "-no-reboot"),
            *("-display", "none", "-monitor", "none", "-serial", "stdio"),
            *("-kernel", kernel, "-initrd", initramfs),
            *("-append", "console=ttyS0 quiet panic=-1 mitigations=off norandmaps"),
            *("-virtfs", f"local,path=/,mount_tag=host,{share}"),
            *("-virtfs", f"local,path={folder / 'job'},mount_tag=job,{share}"),
        ]
        for name, drive in ZNS.items():
            command += drive.qemu_arguments(name, folder)
        return _console(command, echo)


def _console(command, echo):
    lines = []
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, errors="replace", **pipes) as qemu:
        try:
            for line in qemu.stdout:
                lines.append(line)
                if echo:
                    print(line, end="", flush=True)
        finally:
            qemu.terminate()
    return "".join(lines)


def main():
    parser = argparse.ArgumentParser(
        "tests/qemu/run", description=__doc__, epilog="Other arguments go to pytest in the guest."
    )
    parser.add_argument("--systemd", action="store_true", help="boot systemd, and test the units")
    options, rest = parser.parse_known_args()
    selection = ["--systemd"] if options.systemd else []
    console = run(["-v", "--durations=8", *selection, *rest], systemd=options.systemd, echo=True)
    return PASSED not in console


if __name__ == "__main__":
    sys.exit(main())
