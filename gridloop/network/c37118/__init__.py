"""IEEE C37.118.2: its frames, a server and a client. PyPI has no package of it that runs on Python 3.11."""
