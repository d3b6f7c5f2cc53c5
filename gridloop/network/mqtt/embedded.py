"""The embedded broker, as a process of its own. It prints its port, and ends with its standard input."""

import asyncio
import logging
import os
import sys
import threading

from amqtt.broker import Broker


async def _serve() -> None:
    config = {
        "listeners": {"default": {"type": "tcp", "bind": "127.0.0.1:0"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
    }
    broker = Broker(config)
    await broker.start()
    (server,) = broker._servers.values()  # it has no other way to tell which port it got
    print(server.instance.sockets[0].getsockname()[1], flush=True)
    await asyncio.Event().wait()


def _end_with_input() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    logging.disable()
    threading.Thread(target=_end_with_input, daemon=True).start()
    asyncio.run(_serve())
