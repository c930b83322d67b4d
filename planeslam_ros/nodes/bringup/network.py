"""The environment variables that shape DDS for a set of nodes."""

import random
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path

PRIVATE_DOMAINS = range(215, 233)
"""Valid on Linux, and above the 0 to 101 that robots are advised to use."""
PROFILE = Path(__file__).parents[1] / "fastdds.xml"
_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE", "FASTDDS_BUILTIN_TRANSPORTS")


def large_messages(environment: Mapping[str, str]) -> dict[str, str]:
    """Give Fast DDS room for images in shared memory, unless the user has configured it."""
    if any(map(environment.get, _PROFILE_VARIABLES)):
        return {}
    return {_PROFILE_VARIABLES[0]: str(PROFILE)}


def isolated(environment: Mapping[str, str]) -> dict[str, str]:
    """Keep to this machine, and to a private domain unless one is set, so that no robot hears our /clock or /tf."""
    changes = {
        "ROS_DOMAIN_ID": environment.get("ROS_DOMAIN_ID") or str(unused_domain(PRIVATE_DOMAINS)),
        "ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST",
        "ROS_STATIC_PEERS": "",
        "ROS_DISCOVERY_SERVER": "",
    }
    if environment.get("ROS_DISTRO") == "humble":
        changes["ROS_LOCALHOST_ONLY"] = "1"
    return changes | large_messages(environment)


def unused_domain(choices: Sequence[int]) -> int:
    """One that no process on this machine is in, if there is any."""
    domains = random.SystemRandom().sample(choices, len(choices))
    return next(filter(_is_unused, domains), domains[0])


def _is_unused(domain: int) -> bool:
    """A domain's first participant on a machine holds this port (DDSI-RTPS, 9.6.1.1)."""
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("127.0.0.1", 7410 + 250 * domain))
        except OSError:
            return False
    return True
