"""Checks the `[sensors.NAME]` tables against each other, and names their channels."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from gridloop.core import limits
from gridloop.core.errors import OptionError, suggest
from gridloop.core.options import within
from gridloop.core.registry import PROTOCOLS
from gridloop.core.signals import Channel
from gridloop.network.protocol import Protocol
from gridloop.scenarios.document import Table
from gridloop.scenarios.scenario import LinkPart, SensorPart
from gridloop.sensors.base import Sensor


def check_sensors(
    sensors: Mapping[str, SensorPart],
    links: Mapping[str, LinkPart],
    duration: float,
    row_sensors: Collection[str] = (),
) -> None:
    """Raise `OptionError` for a link that does not exist, too many samples or a shared port."""
    if not sensors:
        raise OptionError(("sensors",), "no sensor is enabled")
    ports: dict[int, str] = {}
    for name, sensor in sensors.items():
        with within("sensors", name):
            for key, link in sensor.options.links_used().items():
                if link not in links:
                    problem = f"there is no table [links.{link}]. {suggest(link, links)}"
                    raise OptionError(key, problem)
            if name not in row_sensors:
                limits.require_samples(sensor.options.rate, duration)
            port = sensor.options.port
            if port in ports:
                raise OptionError(("port",), f"the sensor '{ports[port]}' has port {port} too")
            if port is not None:
                ports[port] = name


def unused_links(
    sensors: Mapping[str, SensorPart], links: Mapping[str, LinkPart], control: Table | None
) -> list[str]:
    """Return the names of the links that neither a sensor nor the table `[control]` names."""
    used = [link for sensor in sensors.values() for link in sensor.options.links_used().values()]
    if control and isinstance(timing := control.get("timing"), dict):
        used.append(timing.get("link", ""))
    return [name for name in links if name not in used]


def named_channels(sensors: Mapping[str, Sensor]) -> list[Channel]:
    """Return all channels. Where several read one signal, each is called `SENSOR:SIGNAL`."""
    count = sum(len(sensor.channels) for sensor in sensors.values())
    if count > limits.CHANNELS:
        problem = f"they have {count:,} channels, and the limit is {limits.CHANNELS:,}"
        raise OptionError(("sensors",), problem)
    readers = Counter(channel.signal for sensor in sensors.values() for channel in sensor.channels)
    channels = []
    for sensor_name, sensor in sensors.items():
        for channel in sensor.channels:
            is_shared = readers[channel.signal] > 1
            name = f"{sensor_name}:{channel.signal}" if is_shared else channel.signal
            channels.append(replace(channel, sensor=sensor_name, name=name))
    return channels


def build_protocol(name: str, sensor: Sensor, channels: Sequence[Channel]) -> Protocol:
    """Build the protocol of one sensor, for its share of all the channels."""
    carried = [channel for channel in channels if channel.sensor == name]
    with within("sensors", name):
        protocol: Protocol = PROTOCOLS.find(sensor.protocol)(carried, sensor.protocol_settings())
    return protocol
