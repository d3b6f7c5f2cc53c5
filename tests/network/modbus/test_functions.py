"""Every Modbus function code on both kinds of server, with raw sockets, pymodbus and mbpoll."""

import socket
import struct
import subprocess
from contextlib import closing, suppress

import pytest
from pymodbus.client import ModbusTcpClient

from gridloop.core.signals import Channel
from gridloop.hil.targets.device.modbus import RegisterExchange
from gridloop.network.modbus.stream import Modbus
from tests.support import tool

SERVED = {3, 4, 6, 16, 22, 23}
# Well-formed requests of the standard's other functions.
UNSERVED = [
    "01 0000 0001",
    "02 0000 0001",
    "05 0000 ff00",
    "07",
    "08 0001 0000",
    "08 0004 0000",
    "08 000b 0000",
    "0b",
    "0c",
    "0f 0000 0001 01 01",
    "11",
    "14 07 06 0001 0000 0001",
    "15 09 06 0001 0000 0001 1234",
    "18 0000",
    "2b 0e 01 00",
]


@pytest.fixture
def sensor():
    with closing(Modbus([Channel("c", "c", "s", "pu", 0.0)], {}).serve("127.0.0.1")) as server:
        yield server


@pytest.fixture
def answers():
    return []


@pytest.fixture
def exchange(answers):
    with closing(RegisterExchange("127.0.0.1", 0, None, 1, 0, answers.append)) as server:
        yield server


@pytest.fixture(params=["sensor", "exchange"])
def server(request):
    """Either kind of server. Each has ten holding registers."""
    return request.getfixturevalue(request.param)


def connect(server):
    return socket.create_connection(("127.0.0.1", server.port), timeout=10)


def framed(pdu):
    pdu = bytes.fromhex(pdu)
    return struct.pack(">HHHB", 0x1234, 0, len(pdu) + 1, 9) + pdu


def assert_responses(server, responses):
    with connect(server) as client, client.makefile("rb") as received:
        for request, response in responses.items():
            client.sendall(framed(request))
            assert received.read(len(framed(response))) == framed(response), request


def test_each_function_that_is_not_served_gets_exception_1(server):
    others = [f"{code:02x} 0001 0001" for code in range(256) if code not in SERVED]
    assert_responses(
        server, {request: f"{int(request[:2], 16) | 0x80:02x} 01" for request in UNSERVED + others}
    )


def test_a_wrong_address_or_count_gets_its_exception_and_the_echo_is_served(server):
    responses = {
        "08 0000 a537": "08 0000 a537",
        "03 0009 0002": "83 02",
        "04 ffff 0001": "84 02",
        "06 000a 0001": "86 02",
        "03 0000 0000": "83 03",
        "04 0000 007e": "84 03",
        "04 00": "84 03",
        "10 0000 0002 04 0001": "90 03",
        "04 0007 0001": "04 02 0001",
    }
    assert_responses(server, responses)


def test_a_sensors_registers_cannot_be_written(sensor):
    responses = {
        "06 0007 0005": "86 02",
        "10 0007 0001 02 0005": "90 02",
        "16 0007 0000 0005": "96 02",
        "17 0007 0001 0007 0001 02 0005": "97 02",
        "03 0007 0001": "03 02 0001",
    }
    assert_responses(sensor, responses)


def test_a_device_can_answer_with_each_function_that_writes(exchange, answers):
    with ModbusTcpClient("127.0.0.1", port=exchange.port) as client:
        assert client.write_registers(8, [0x3FC0, 0]).count == 2
        assert client.write_register(1, 0x12).registers == [0x12]
        assert client.mask_write_register(address=1, and_mask=0xF2, or_mask=0x25).or_mask == 0x25
        both = client.readwrite_registers(read_address=0, read_count=2, write_address=1, values=[9])
        assert both.registers == [0, 9]
        refused = client.readwrite_registers(read_address=10, read_count=1, values=[7, 7])
        assert refused.exception_code == 2
        assert client.read_holding_registers(0, count=2).registers == [0, 9]
    assert [answer["sequence"] for answer in answers] == [0x12, 0x17, 9]
    assert all(answer["values"].tolist() == [1.5] for answer in answers)


def test_requests_may_be_split_and_joined_but_other_protocols_are_cut_off(sensor):
    two = framed("04 0007 0001") + framed("03 0007 0001")
    with connect(sensor) as client, client.makefile("rb") as received:
        client.sendall(two + two[:9])
        assert received.read(22) == framed("04 02 0001") + framed("03 02 0001")
        client.sendall(two[9:])
        assert received.read(22) == framed("04 02 0001") + framed("03 02 0001")
        client.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert received.read() == b""


def test_closing_the_server_disconnects_its_clients(server):
    with connect(server) as client:
        client.sendall(framed("07"))
        assert client.recv(100)
        server.close()
        assert client.recv(100) == b""


@pytest.mark.parametrize("table", ["0", "1"], ids=["coils", "discrete inputs"])
def test_mbpoll_is_told_that_a_function_is_illegal(server, table):
    command = [tool("mbpoll"), "-1", "-p", str(server.port), "-t", table, "127.0.0.1"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=20)
    assert "Illegal function" in result.stderr


@pytest.mark.parametrize("count", [124, 200])
def test_a_write_of_too_many_registers_gets_exception_3(exchange, answers, count):
    too_long = f"10 0000 {count:04x} {2 * count % 256:02x}" + "0001" * count
    assert_responses(exchange, {too_long: "90 03", "04 0007 0001": "04 02 0001"})
    assert answers == []


def test_closing_also_disconnects_clients_that_have_only_just_connected():
    for _ in range(20):
        server = RegisterExchange("127.0.0.1", 0, None, 1, 0, print)
        with connect(server) as first, connect(server) as second:
            server.close()
            for client in (first, second):
                with suppress(ConnectionResetError):
                    assert client.recv(1) == b""
