"""Formatting and opening a cache."""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from random import Random

from zcachefs.cache import copies, restart
from zcachefs.cache.engine import Engine
from zcachefs.cache.namespace import Namespace
from zcachefs.cache.settings import FormatOptions, RunOptions
from zcachefs.errors import DamageError, FormatError, UsageError
from zcachefs.policies.options import options_in_force, parse_options
from zcachefs.policies.protocol import Policy
from zcachefs.policies.registry import DEFAULT_POLICY, find_policy
from zcachefs.text.units import format_size
from zcachefs.zstorage import attach
from zcachefs.zstorage.checkpoint import recovering
from zcachefs.zstorage.device import Condition, Device, Geometry
from zcachefs.zstorage.geometry import choose_geometry
from zcachefs.zstorage.superblock import OptionValue, Superblock
from zcachefs.zstorage.zones import METADATA_ACTIVE_ZONES

log = logging.getLogger("zcachefs")


def open_cache(
    path: str, wanted: FormatOptions, run: RunOptions, *, takes_keys: bool = True
) -> Namespace:
    """Open the cache at `path`, or make one if nothing is there.

    Unless it `takes_keys`, it is for copies alone, and is refused if it holds any keys.
    """
    namespace = _open_or_make(path, wanted, run)
    with ExitStack() as on_failure:
        on_failure.callback(namespace.close)
        (copies.allow_keys if takes_keys else copies.refuse_keys)(namespace)
        on_failure.pop_all()
    return namespace


def format_cache(
    path: str, wanted: FormatOptions, run: RunOptions, *, force: bool = False
) -> Namespace:
    """Make an empty cache, and return it open."""
    policy, options = _resolve(wanted)

    def vet(geometry: Geometry) -> None:
        if geometry.max_active <= METADATA_ACTIVE_ZONES:
            raise UsageError(f"{path} allows {geometry.max_active} active zones; a cache needs 3")
        policy.check(geometry, options)

    sizes = wanted.size, wanted.zone_size, wanted.zone_capacity
    with attach.claim(path, *sizes, force=force, vet=vet, direct=run.direct) as device:
        return format_device(device, wanted, run)


def vet_format(wanted: FormatOptions) -> None:
    """Raise what formatting an image so would raise."""
    policy, options = _resolve(wanted)
    size = attach.DEFAULT_IMAGE_SIZE if wanted.size is None else wanted.size
    policy.check(choose_geometry(size, wanted.zone_size, wanted.zone_capacity), options)


def format_device(device: Device, wanted: FormatOptions, run: RunOptions) -> Namespace:
    policy, options = _resolve(wanted)
    first, second, *_ = (
        number
        for number, zone in enumerate(device.zones)
        if zone.condition is not Condition.UNUSABLE
    )
    hash_seed = Random(run.seed).getrandbits(32)
    superblock = Superblock(0, hash_seed, device.geometry, (first, second), policy.name, options)
    return _start_empty(device, superblock, policy, run)


def open_device(device: Device, superblock: Superblock, run: RunOptions) -> Namespace:
    engine = engine_for(device, superblock, run)
    try:
        recovery = restart.restore(engine)
    except DamageError as damage:
        log.error("%s: %s; starting empty rather than risk old values", device.path, damage)
        return _start_empty(device, superblock, engine.policy, run, over_a_log=True)
    return _start(engine, partial(restart.resume, engine, recovery), is_empty=False)


def inspect_cache(path: str) -> Namespace:
    """Load a stopped cache without writing to it, for its statistics. Close it afterwards."""
    device, superblock = attach.attach(path, read_only=True)
    with ExitStack() as on_failure:
        on_failure.callback(device.close)
        engine = engine_for(device, superblock, RunOptions())
        try:
            restart.restore(engine).survey()
        except DamageError as damage:
            raise FormatError(f"{path} is damaged: {damage}; it will start empty") from None
        on_failure.pop_all()
    return Namespace(engine, read_only=True)


def engine_for(device: Device, superblock: Superblock, run: RunOptions) -> Engine:
    """An empty one, for a cache that exists."""
    policy = policy_of(device.path, superblock)
    with recovering(device.path):
        return Engine(device, superblock, policy, run)


def policy_of(path: str, superblock: Superblock) -> Policy:
    try:
        return find_policy(superblock.policy)
    except UsageError:
        raise FormatError(
            f"{path} was formatted with the policy {superblock.policy!r}, which is not installed"
        ) from None


def _open_or_make(path: str, wanted: FormatOptions, run: RunOptions) -> Namespace:
    if attach.is_new(path):
        return format_cache(path, wanted, run)
    device, superblock = attach.attach(path, direct=run.direct)
    with ExitStack() as on_failure:
        on_failure.callback(device.close)
        refuse_contradiction(path, wanted, superblock)
        namespace = open_device(device, superblock, run)
        on_failure.pop_all()
    return namespace


def _start_empty(
    device: Device,
    superblock: Superblock,
    policy: Policy,
    run: RunOptions,
    *,
    over_a_log: bool = False,
) -> Namespace:
    """Under a new identity, so that nothing already on the device verifies."""
    engine = Engine(
        device, replace(superblock, cache_id=int.from_bytes(os.urandom(8))), policy, run
    )
    return _start(engine, partial(restart.initialise, engine, over_a_log=over_a_log), is_empty=True)


def _start(engine: Engine, prepare: Callable[[], None], *, is_empty: bool) -> Namespace:
    with ExitStack() as on_failure:
        on_failure.callback(engine.abandon, "could not be opened")
        on_failure.callback(engine.journal.copies.close, remove=is_empty)
        engine.storage.device.make_private()
        prepare()
        engine.start()
        on_failure.pop_all()
    return Namespace(engine)


def _resolve(wanted: FormatOptions) -> tuple[Policy, dict[str, OptionValue]]:
    """Defaults are stored too, so that a later change of one does not alter an existing cache."""
    policy = find_policy(DEFAULT_POLICY if wanted.policy is None else wanted.policy)
    defaults = {option.name: option.default for option in policy.options}
    return policy, defaults | parse_options(policy.name, policy.options, wanted.options)


def refuse_contradiction(path: str, wanted: FormatOptions, superblock: Superblock) -> None:
    def refuse(what: str, has: object, given: object) -> UsageError:
        resize = "change it with `zcachefs resize`, " * (what == "size")
        return UsageError(
            f"{path} was formatted with {what} {has}, not {given}; leave the option out, {resize}"
            "or start afresh with `zcachefs format --force`"
        )

    if wanted.policy is not None and find_policy(wanted.policy).name != superblock.policy:
        raise refuse("policy", superblock.policy, wanted.policy)
    geometry = superblock.geometry
    for what, has, given, rounding in (
        ("size", geometry.size_bytes, wanted.size, geometry.zone_size),
        ("zone size", geometry.zone_size, wanted.zone_size, 1),
        ("zone capacity", geometry.zone_capacity, wanted.zone_capacity, 1),
    ):
        if given is not None and given - given % rounding != has:
            raise refuse(what, format_size(has), format_size(given))
    policy = policy_of(path, superblock)
    stored = options_in_force(policy.options, superblock.options)
    for name, value in parse_options(policy.name, policy.options, wanted.options).items():
        if value != stored[name]:
            raise refuse(f"option {name}", stored[name], value)
