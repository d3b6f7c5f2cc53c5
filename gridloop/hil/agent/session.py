"""One run on the agent: it sets up, then reads the sensors and steps the estimator on request."""

import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress

from threadpoolctl import threadpool_limits

from gridloop.c.compiler import BUILD_TIMEOUT
from gridloop.core.errors import EstimatorLostError, OptionError
from gridloop.core.frames import Frame
from gridloop.core.registry import PROTOCOLS
from gridloop.core.tracebacks import describe_exception
from gridloop.hil.agent.aligner import Aligner
from gridloop.hil.agent.backlog import Backlog, Poll
from gridloop.hil.agent.control import Connection, ProtocolError
from gridloop.hil.agent.controlling import ControllerRefusedError, ControlStepper
from gridloop.hil.agent.host import UsageMeter, describe_host
from gridloop.hil.agent.loading import Finder, Preset, build_estimator, find_class
from gridloop.hil.agent.messages import (
    Answer,
    Broken,
    EstimatorRequest,
    Finished,
    Pong,
    Progress,
    Ready,
    Receipt,
    Refused,
    SensorEndpoint,
    Setup,
)
from gridloop.hil.agent.receipts import as_text, receipt_for, unpack_frame
from gridloop.hil.agent.stepper import Stepper
from gridloop.models.base import Model, rebuild_model
from gridloop.network.protocol import Client, Protocol

Connector = Callable[[Protocol, SensorEndpoint], Client]
"""Returns a client that is connected to a sensor's server."""
TimeLimit = Callable[[float | None], None]
"""Is told for how many seconds the estimator may now run, and None when it has returned."""
ReceiptTaker = Callable[[Receipt], None]
"""Takes the receipts in place of the connection, where the testbed is in the same process."""

_SETUP_TIMEOUT = 300.0  # s; the testbed may first be starting other boards
_LAST_MESSAGE_TIMEOUT = 1.0  # s
_PLAIN_ANSWER_KEYS = len(("type", "sequence", "compute"))


def _connect_by_socket(protocol: Protocol, sensor: SensorEndpoint) -> Client:
    return protocol.connect(sensor["host"], sensor["port"], sensor["timeout"], sensor["source"])


def serve(
    connection: Connection,
    find: Finder = find_class,
    connect: Connector = _connect_by_socket,
    set_time_limit: TimeLimit = lambda seconds: None,
    model_class: type[Model] | None = None,
    take_receipt: ReceiptTaker | None = None,
) -> None:
    """Serve one run on a connection whose handshake is done, and close it.

    This raises nothing: a failure is reported to the testbed, if that is still possible.
    """
    with ExitStack() as cleanup:
        cleanup.callback(connection.close)
        try:
            _serve(connection, find, connect, set_time_limit, model_class, take_receipt, cleanup)
        except BaseException as error:  # including the estimator's own sys.exit()
            with suppress(OSError):
                connection.send(_failure_message(error), timeout=_LAST_MESSAGE_TIMEOUT)


def _failure_message(error: BaseException) -> Refused | Broken:
    if isinstance(error, OptionError):
        log = "".join(traceback.format_exception(error.__cause__)) if error.__cause__ else ""
        refused = Refused(type="refused", key=error.key, problem=error.problem, log=log)
        if isinstance(error, ControllerRefusedError):
            refused["of_controller"] = True
        return refused
    if isinstance(error, EstimatorLostError):
        return Broken(type="broken", problem=str(error))
    if isinstance(error, ConnectionError):
        return Broken(type="broken", problem=f"lost its connection: {error}")
    log = "".join(traceback.format_exception(error))
    return Broken(type="broken", problem=f"exited: {describe_exception(error)}", log=log)


def _serve(
    connection: Connection,
    find: Finder,
    connect: Connector,
    set_time_limit: TimeLimit,
    model_class: type[Model] | None,
    take_receipt: ReceiptTaker | None,
    cleanup: ExitStack,
) -> None:
    setup = connection.receive(_SETUP_TIMEOUT)
    if setup is None or setup["type"] != "setup":
        raise ConnectionError("no setup came")
    model = rebuild_model(setup["model"], model_class)
    threadpool_limits(1)  # the number of BLAS threads changes the last digits
    set_time_limit(setup["start_timeout"])
    if take_receipt is None:  # C is never loaded by the testbed
        find = _telling_stages(find, connection, set_time_limit, setup["start_timeout"])
    stepper = controller = None
    if "estimator" in setup:
        stepper = Stepper(build_estimator(setup["estimator"], model, find), model)
    if "control" in setup:
        available = stepper.outputs if stepper else setup["control"]["signals"]
        own_model = rebuild_model(setup["model"], model_class)
        controller = ControlStepper(setup["control"], own_model, available, find)
    set_time_limit(None)
    threadpool_limits(1)  # again, for a BLAS that the estimator has imported

    connection.busy_wait = setup["busy_wait"]
    if stepper is None:
        assert controller is not None
        _serve_controller(connection, controller, set_time_limit, setup["timeout"])
        return
    if setup["sensors"]:
        polls = _start_polling(connection, setup, _connect_sensors(setup, model, connect, cleanup))
        frames = _aligned_frames(connection, setup, model, polls, take_receipt)
    else:
        frames = _stored_frames(connection, model)
    meter = UsageMeter()
    cleanup.callback(meter.stop)
    ready = Ready(
        type="ready", outputs=stepper.outputs, detects=stepper.detects, host=describe_host()
    )
    if controller:
        ready["controller"] = controller.summary
    connection.send(ready)

    timeout = setup["timeout"]
    for frame, missed in frames:
        set_time_limit(timeout)
        sequence, seconds = frame.sequence, frame.time
        answer, numbers = stepper.answer(frame)
        if missed:
            answer["missed"] = missed
        connection.send(_as_text_if_plain(answer), numbers, timeout)
        if controller:  # only now, so that its work is no part of the estimate's latency
            set_time_limit(timeout)
            connection.send(*controller.answer(sequence, seconds, numbers), timeout)
        set_time_limit(None)
    connection.send(Finished(type="finished", usage=meter.stop()))


def _serve_controller(
    connection: Connection, controller: ControlStepper, set_time_limit: TimeLimit, timeout: float
) -> None:
    """Serve a controller that has no estimator beside it."""
    summary = controller.summary
    connection.send(Ready(type="ready", outputs=[], detects=False, host={}, controller=summary))
    while (request := connection.receive(None)) and request["type"] != "finish":
        if request["type"] != "control":
            raise ProtocolError("a message is of the wrong type")
        values = request["numbers"] if len(request["numbers"]) else None
        set_time_limit(timeout)
        connection.send(*controller.answer(request["sequence"], request["time"], values), timeout)
        set_time_limit(None)
    connection.send(Finished(type="finished", usage={}))


def _telling_stages(
    find: Finder, connection: Connection, set_time_limit: TimeLimit, start_timeout: float
) -> Finder:
    """Return a finder for which the build of C code does not count towards `start_timeout`."""

    def find_and_tell(request: EstimatorRequest) -> type | Preset:
        of_controller = "role" in request
        if "build" not in request:
            return find(request)
        connection.send(Progress(type="progress", stage="build", of_controller=of_controller))
        set_time_limit(BUILD_TIMEOUT)
        found = find(request)
        connection.send(Progress(type="progress", stage="init", of_controller=of_controller))
        set_time_limit(start_timeout)
        return found

    return find_and_tell


def _connect_sensors(
    setup: Setup, model: Model, connect: Connector, cleanup: ExitStack
) -> list[Client]:
    clients = []
    for sensor in setup["sensors"]:
        channels = [channel for channel in model.channels if channel.sensor == sensor["name"]]
        protocol = PROTOCOLS.find(sensor["protocol"])(channels, sensor["settings"])
        client = connect(protocol, sensor)
        cleanup.callback(client.close)
        clients.append(client)
    return clients


def _start_polling(connection: Connection, setup: Setup, clients: list[Client]) -> Iterator[Poll]:
    readers = [getattr(client, "read_ahead", None) for client in clients]
    connection.while_waiting = [read_ahead for read_ahead in readers if read_ahead]
    polls = _polls(connection, clients)
    return iter(Backlog(polls, **setup["backlog"])) if setup["backlog"] else polls


def _aligned_frames(
    connection: Connection,
    setup: Setup,
    model: Model,
    polls: Iterator[Poll],
    take_receipt: ReceiptTaker | None,
) -> Iterator[tuple[Frame, int]]:
    """Yield each poll's frame, and the number of messages that have not come so far.

    A frame's receipt leaves before its step, which may change the arrays, or never return.
    """
    channel_counts = Counter(channel.sensor for channel in model.channels)
    aligner = Aligner(list(channel_counts.values()), hold=setup["hold"], wait=setup["wait"])
    echoed = setup.get("echoed", [])
    for count, poll in enumerate(polls):
        for sensor, samples in enumerate(poll.samples):
            aligner.add(sensor, samples)
        frame = aligner.frame(poll.sequence, poll.tick)
        receipt = receipt_for(frame, poll.tick, aligner.taken, count == 0, echoed)
        if take_receipt:
            take_receipt(receipt)
        else:
            numbers = receipt.get("numbers")
            connection.send(as_text(receipt), numbers, setup["timeout"], with_next=True)
        yield frame, poll.missed


def _stored_frames(connection: Connection, model: Model) -> Iterator[tuple[Frame, int]]:
    """Yield the frames of a replay, as `_aligned_frames` does those of a run."""
    channel_count = len(model.channels)
    while (message := connection.receive(None)) and message["type"] != "finish":
        if message["type"] != "stored":
            raise ProtocolError("a message is of the wrong type")
        yield unpack_frame(message, channel_count), 0


def _polls(connection: Connection, clients: list[Client]) -> Iterator[Poll]:
    """Read the sensors for each frame that is requested, until the run is over."""
    while True:
        request = connection.receive(None)
        if request is None or request["type"] == "finish":
            return
        if request["type"] == "frame":
            samples = [
                client.collect(mark) for client, mark in zip(clients, request["marks"], strict=True)
            ]
            missed = sum(client.missed for client in clients)
            yield Poll(request["sequence"], request["tick"], samples, missed)
        elif request["type"] == "ping":
            connection.send(Pong(type="pong", time=time.time()))
        else:
            raise ProtocolError("a message is of the wrong type")


def _as_text_if_plain(answer: Answer) -> Answer | str:
    """Return an answer without an outcome as JSON, in a fifth of the encoder's time."""
    if len(answer) > _PLAIN_ANSWER_KEYS or math.isnan(answer["compute"]):
        return answer
    sequence = answer["sequence"]
    return f'{{"type":"estimate","sequence":{sequence},"compute":{answer["compute"]:.9f}}}'
