"""A Debian kernel and an initramfs for the guest, made once and kept under build/qemu."""

import fcntl
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
FOLDER = CHECKOUT / "build" / "qemu"
MODULES = ["virtio_pci", "9p", "9pnet_virtio", "overlay", "nvme", "null_blk", "fuse", "nbd", "loop"]
MODULES += ["crc32c_generic", "ext4", "autofs4"]
MODULE_OPTIONS = {"null_blk": "nr_devices=0", "nbd": "nbds_max=2"}


def prepare():
    """Returns the paths of the kernel and the initramfs."""
    FOLDER.mkdir(parents=True, exist_ok=True)
    kernel, initramfs = FOLDER / "vmlinuz", FOLDER / "initramfs"
    with open(FOLDER / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        edited = max(path.stat().st_mtime for path in (Path(__file__), HERE / "init"))
        if not initramfs.exists() or initramfs.stat().st_mtime < edited:
            with tempfile.TemporaryDirectory(dir=FOLDER) as scratch:
                package = _unpack_kernel_package(Path(scratch))
                shutil.copy(next(package.glob("boot/vmlinuz-*")), kernel)
                _make_initramfs(package, Path(scratch)).rename(initramfs)
    return kernel, initramfs


def _run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    if result.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))} failed: {result.stderr}")
    return result.stdout


def _download_kernel_package(scratch):
    words = _run("apt-cache", "depends", "linux-image-amd64").split()
    _run("apt-get", "download", words[words.index("Depends:") + 1], cwd=scratch)


def _unpack_kernel_package(scratch):
    try:
        _download_kernel_package(scratch)
    except (RuntimeError, ValueError):
        if os.geteuid():
            raise
        _run("apt-get", "update")  # The package lists are absent or out of date.
        _download_kernel_package(scratch)
    package = scratch / "package"
    _run("dpkg-deb", "--extract", next(scratch.glob("*.deb")), package)
    if not (package / "lib").exists():
        (package / "lib").symlink_to("usr/lib")
    return package


def _make_initramfs(package, scratch):
    root = scratch / "root"
    root.mkdir()
    version = next(package.glob("lib/modules/*")).name
    _run("depmod", "--basedir", package, version)
    plan = _run("modprobe", "-d", package, "-S", version, "--show-depends", "--all", *MODULES)
    files = [line.split()[1] for line in plan.splitlines() if line.startswith("insmod")]
    with open(root / "modules", "w") as order:
        for file in map(Path, dict.fromkeys(files)):
            shutil.copy(file, root)
            print(file.name, MODULE_OPTIONS.get(file.name.partition(".")[0], ""), file=order)
    shutil.copy(shutil.which("busybox"), root)
    shutil.copy(HERE / "init", root)
    archive, names = scratch / "initramfs", "\n".join(os.listdir(root))
    _run("cpio", "--create", "--format=newc", "-O", archive, input=names, cwd=root)
    return archive
