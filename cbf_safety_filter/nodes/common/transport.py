"""Fast DDS's transports: UDP for commands, and a wide one for messages of megabytes."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cbf_safety_filter.resources import share_path

_TRANSPORT_VARIABLE = "FASTDDS_BUILTIN_TRANSPORTS"
_PROFILE_VARIABLES = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
_LEAST_BUFFER, _WIDEST_BUFFER = 1 << 22, 1 << 25  # bytes
_LOOPBACK = "<interfaceWhiteList><address>127.0.0.1</address></interfaceWhiteList>"
_PROFILE = """<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors><transport_descriptor>
    <transport_id>wide</transport_id><type>UDPv4</type>
    <receiveBufferSize>{size}</receiveBufferSize>{interfaces}
  </transport_descriptor></transport_descriptors>
  <participant profile_name="wide" is_default_profile="true"><rtps>
    <userTransports><transport_id>wide</transport_id></userTransports>
    <useBuiltinTransports>false</useBuiltinTransports>
    <defaultUnicastLocatorList><locator><udpv4/></locator></defaultUnicastLocatorList>
  </rtps></participant>
</profiles>"""


def use_udp() -> None:
    """Keep the nodes that are made from now on off shared memory, unless the user has a profile.

    Opening a new peer's shared memory can put every sender of a process to sleep for 333 ms.
    """
    if not any(map(os.environ.get, _PROFILE_VARIABLES)):
        os.environ.update(
            dict.fromkeys(_PROFILE_VARIABLES, str(share_path("config/fastdds_udp.xml")))
        )
        os.environ.setdefault(_TRANSPORT_VARIABLE, "UDPv4")


@contextmanager
def wide_transport() -> Iterator[None]:
    """Let a node that is made meanwhile receive whole clouds. A user's own profile is kept.

    Fast DDS's shared memory and its usual socket buffer each hold a tenth of a 640 x 480 cloud,
    and lose nearly every best-effort one. Where the system allows a buffer for a whole cloud, this
    asks for it. Elsewhere shared memory is the better of the two.
    """
    environment, size = os.environ, 0
    for_filter = str(share_path("config/fastdds_udp.xml"))
    for name in _PROFILE_VARIABLES:
        if environment.get(name) == for_filter:
            del environment[name]
            if environment.get(_TRANSPORT_VARIABLE) == "UDPv4":
                del environment[_TRANSPORT_VARIABLE]
    with suppress(OSError):
        size = min(int(Path("/proc/sys/net/core/rmem_max").read_text()), _WIDEST_BUFFER)
    discovery = environment.get("ROS_AUTOMATIC_DISCOVERY_RANGE")
    is_local = discovery in ("LOCALHOST", "OFF") or environment.get("ROS_LOCALHOST_ONLY") == "1"
    with tempfile.NamedTemporaryFile("w", suffix=".xml") as file:
        if size >= _LEAST_BUFFER and not any(map(environment.get, _PROFILE_VARIABLES)):
            file.write(_PROFILE.format(size=size, interfaces=_LOOPBACK * is_local))
            file.flush()
            environment.update(dict.fromkeys(_PROFILE_VARIABLES, file.name))
        yield
