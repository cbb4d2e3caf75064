"""What the user wants to fit, checked and with its defaults filled in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

from jlcm.backends.contract import Constraints, ExportOptions, default_context
from jlcm.backends.registry import DEFAULT_TARGET, find_backend, settle_options
from jlcm.decoder.config import DecoderConfig
from jlcm.errors import InputError
from jlcm.planning.devices import Platform, app_allowance, find_device
from jlcm.planning.units import parse_size


@dataclass(frozen=True)
class Request:
    alpha: float | None  # Either this or `budget_bytes` is set.
    budget_bytes: int | None
    targets: tuple[str, ...]
    context: int | None = None
    kv_bits: int | None = None
    ios: int = ExportOptions.ios
    ram_bytes: int | None = None
    platform: Platform | None = None
    device: str | None = None
    chosen_kv_bits: int | None = None  # The planner's choice, for those targets that offer it.

    def options(self, target: str, config: DecoderConfig | None) -> ExportOptions:
        context = default_context(config) if self.context is None else self.context
        backend = find_backend(target)
        chosen = self.chosen_kv_bits if self.chosen_kv_bits in backend.kv_bits else None
        options = ExportOptions(context, self.kv_bits or chosen, ios=self.ios)
        return settle_options(backend, config, options)

    def offered_kv_bits(self) -> list[int]:
        """The cache precisions that some target has, the widest first."""
        return sorted(
            {bits for t in self.targets for bits in find_backend(t).kv_bits}, reverse=True
        )

    def constraints(self, config: DecoderConfig | None) -> Constraints:
        """What every target stores without padding."""
        each = (find_backend(t).constraints(self.options(t, config)) for t in self.targets)
        return reduce(and_, each)


def parse_targets(to: str | Sequence[str] | None) -> tuple[str, ...]:
    names = to.split(",") if isinstance(to, str) else to or [DEFAULT_TARGET]
    targets = tuple(dict.fromkeys(name.strip().lower() for name in names))
    for target in targets:
        find_backend(target)
    return targets


def make_request(
    *,
    alpha: float | None = None,
    budget: str | int | None = None,
    device_ram: str | int | None = None,
    device: str | None = None,
    platform: Platform | None = None,
    to: str | Sequence[str] | None = None,
    context: int | None = None,
    kv_bits: int | None = None,
    ios: int | None = None,
) -> Request:
    if sum(size is not None for size in (alpha, budget, device_ram, device)) != 1:
        raise InputError("give exactly one size: --device-ram, --device, --budget or --alpha")
    request = Request(None, None, parse_targets(to), context, kv_bits)
    if alpha is not None:
        if not (math.isfinite(alpha) and alpha >= 1):
            raise InputError(f"α = {alpha:g} is no compression; give --alpha from 2 to about 12")
        request = replace(request, alpha=float(alpha))
    elif budget is not None:
        request = replace(request, budget_bytes=parse_size(budget))
    elif device_ram is not None:
        platform = platform or ("ios" if request.targets == ("coreml",) else "android")
        request = _on_phone(request, parse_size(device_ram), platform)
    elif device is not None:
        return _on_device(request, device, platform, ios)
    return request if ios is None else replace(request, ios=ios)


def _on_phone(request: Request, ram: int, platform: Platform) -> Request:
    allowance = app_allowance(ram, platform)
    return replace(request, budget_bytes=allowance, ram_bytes=ram, platform=platform)


def _on_device(request: Request, name: str, platform: Platform | None, ios: int | None) -> Request:
    phone = find_device(name)
    if platform not in (None, phone.platform):
        raise InputError(f"the {phone.name} runs {phone.platform}; leave out --platform")
    for target in request.targets:
        if target not in phone.targets:
            raise InputError(
                f"on the {phone.name}, {target} cannot run a model with its weights packed; "
                f"use --to {' or '.join(phone.targets)}"
            )
    if phone.platform == "ios":
        if ios is not None and ios > phone.last_os:
            raise InputError(f"the {phone.name} stops at iOS {phone.last_os}; leave out --ios")
        request = replace(request, ios=ios or min(request.ios, phone.last_os))
    return replace(_on_phone(request, phone.ram_bytes, phone.platform), device=phone.name)
