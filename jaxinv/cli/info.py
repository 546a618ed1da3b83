"""jaxinv info: devices, versions and the compile cache."""

import json
from typing import Annotated

import typer

from jaxinv import system_info
from jaxinv.cli._device import FALLBACK, Device, choose


def info(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False, device: Device = "auto"
) -> None:
    """Show the devices, the versions and the compile cache.

    \b
    Example:
    jaxinv info
    """
    chosen = choose(device)
    facts = system_info(chosen.platform)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for heading, entries in facts.items():
        print(heading.capitalize())
        for name, value in entries.items():
            print(f"  {name:<14}{'not installed' if value is None else value}")
    if device == "auto" and chosen.platform == "cpu":
        print(FALLBACK.replace("this runs", "commands run"))
